"""What each role of a stack with parties may do, as a policy simulator finds from the template."""

import json
import subprocess

import pytest

from kofn.storage import keys
from tests.cdk.templates import deployment, functions, graphs, joined, properties, resources
from tests.cdk.variants import COLLEAGUE, LAB
from tests.emulator.assembly import ACCOUNT, REGION, ROOT, Assembly, tool_env

BUCKET = "arn:aws:s3:::bucket"
# Of all three kinds. The numbers of some workers and parties begin others, so a loose pattern would show.
PARTY_OF = {1: 1, 10: 10, 12: 1, 100: 1, 105: 11, 106: 11}
OUTSIDE = (105, 106)


def queue_arn(name):
    return f"arn:aws:sqs:{REGION}:{ACCOUNT}:{name}"


class Simulator:
    """Asks iam-simulate about the roles and the policies of one template."""

    def __init__(self, template):
        self.template = template
        (bucket,) = resources(template, "AWS::S3::Bucket")
        queues = resources(template, "AWS::SQS::Queue").items()
        self._arns = {name: queue_arn(queue["Properties"]["QueueName"]) for name, queue in queues}
        self._arns[bucket] = BUCKET
        for name in resources(template, "AWS::Logs::LogGroup"):
            self._arns[name] = f"arn:aws:logs:{REGION}:{ACCOUNT}:log-group:{name}:*"

    def role(self, who):
        """Give the logical id of the role of "encoder", "decoder" or the worker with this number."""
        if isinstance(who, str):
            return next(iter(functions(self.template, who).values()))["Role"]["Fn::GetAtt"][0]
        (role,) = (name for name in resources(self.template, "AWS::IAM::Role") if f"Worker{who}Role" in name)
        return role

    def policies(self, who):
        if who == "caller":
            found = properties(self.template, "AWS::IAM::ManagedPolicy")
        else:
            role = {"Ref": self.role(who)}
            assert "ManagedPolicyArns" not in self.template["Resources"][role["Ref"]]["Properties"]
            found = [own for own in properties(self.template, "AWS::IAM::Policy") if role in own["Roles"]]
        return [self.resolved(policy["PolicyDocument"]) for policy in found]

    def resolved(self, value):
        match value:
            case {"Fn::GetAtt": [name, "Arn"]} if name in self._arns:
                return self._arns[name]
            case {"Fn::Join": [separator, parts]}:
                return separator.join(map(self.resolved, parts))
            case {"Ref": "AWS::StackId"}:
                return f"arn:aws:cloudformation:{REGION}:{ACCOUNT}:stack/Big/id"
            case {"Ref": name} if name.startswith("WorkflowMachine"):
                return f"arn:aws:states:{REGION}:{ACCOUNT}:stateMachine:{name}"
            case {"Ref": _} | {"Fn::GetAtt": _} | {"Fn::Sub": _}:
                return joined(value)
            case dict():
                return {key: self.resolved(inner) for key, inner in value.items()}
            case list():
                return list(map(self.resolved, value))
        return value

    def allowed(self, requests):
        """Give those of the requests, each (who, action, resource), that the role's policies allow."""
        policies = {who: self.policies(who) for who in {who for who, *_ in requests}}
        principal = f"arn:aws:iam::{ACCOUNT}:role/any"
        return allowed({asked: simulation(principal, policies[asked[0]], *asked[1:]) for asked in requests})


def simulation(principal, policies, action, resource, resource_policy=None):
    request = {
        "principal": principal,
        "action": action,
        "resource": {"resource": resource, "accountId": ACCOUNT},
        "contextVariables": {},
    }
    return {
        "request": request,
        "identityPolicies": [{"name": str(i), "policy": policy} for i, policy in enumerate(policies)],
        "serviceControlPolicies": [],
        "resourceControlPolicies": [],
    } | ({"resourcePolicy": resource_policy} if resource_policy else {})


def allowed(simulations):
    """Give the keys of the simulations that end in an Allow."""
    done = subprocess.run(
        ["node", "tests/cdk/simulate.mjs"],
        input=json.dumps(list(simulations.values())),
        cwd=ROOT,
        env=tool_env(),
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, f"run `npm ci`, as `make test` does: {done.stderr}"
    verdicts = dict(zip(simulations, json.loads(done.stdout), strict=True))
    assert set(verdicts.values()) == {"Allowed", "ImplicitlyDenied"}
    return {key for key, verdict in verdicts.items() if verdict == "Allowed"}


@pytest.fixture(scope="module")
def simulator(variants):
    return Simulator(Assembly(variants / "customised").template)


def shares_of(party):
    # A matrix may be named like a party.
    folders = (keys.encoding(name, "id") + "ATx/0/" for name in ("party-1", None))
    return [keys.vectors("job", party), *(keys.pieces(folder, party) for folder in folders)]


def answers_of(worker):
    folders = (keys.results("job"), keys.replies("job"), keys.tiles("job", 0))
    return [keys.presence(worker), *(keys.answer(folder, worker, 1) for folder in folders)]


def on_objects(who, action, names):
    return {(who, f"s3:{action}", f"{BUCKET}/{name}") for name in names}


def test_a_worker_reads_its_partys_shares_writes_its_own_answers_and_takes_its_own_orders(simulator):
    told = deployment(simulator.template)["parties"]
    assert {worker: told[worker] for worker in PARTY_OF} == PARTY_OF
    secrets = [keys.manifest("party-1"), keys.secret(keys.encoding("party-1", "id")), keys.run("job", "job")]
    objects = [
        *(key for party in (1, 10, 11) for key in shares_of(party)),
        *(key for worker in PARTY_OF for key in answers_of(worker)),
        *secrets,
        keys.staged("job", "x"),
    ]
    queues = [f"Big-worker-{i}" for i in (100, *OUTSIDE)]
    (log,) = (name for name in resources(simulator.template, "AWS::Logs::LogGroup") if "WorkerLogs" in name)
    stream = f"arn:aws:logs:{REGION}:{ACCOUNT}:log-group:{log}:log-stream:any"
    asked, expected = set(), set()
    for worker, party in PARTY_OF.items():
        asked |= on_objects(worker, "GetObject", objects) | on_objects(worker, "PutObject", objects)
        asked |= {(worker, "s3:ListBucket", BUCKET), (worker, "logs:GetLogEvents", stream)}
        asked |= {
            (worker, f"sqs:{action}", queue_arn(name))
            for action in ("ReceiveMessage", "SendMessage")
            for name in (*queues, *map(keys.dead_letters, queues))
        }
        expected |= on_objects(worker, "GetObject", shares_of(party))
        expected |= on_objects(worker, "PutObject", answers_of(worker))
        if f"Big-worker-{worker}" in queues:
            expected.add((worker, "sqs:ReceiveMessage", queue_arn(f"Big-worker-{worker}")))
    x = [keys.vectors("job", 1)]
    asked |= on_objects("decoder", "GetObject", shares_of(1))
    expected |= on_objects("encoder", "PutObject", shares_of(1)) | on_objects("caller", "PutObject", x)
    assert simulator.allowed(asked | expected) == expected


def test_an_outside_role_admits_its_own_principal_alone(simulator):
    anything = {"Version": "2012-10-17", "Statement": [{"Effect": "Allow", "Action": "*", "Resource": "*"}]}
    lab, own_account = f"arn:aws:iam::{LAB}:role/server", f"arn:aws:iam::{ACCOUNT}:role/any"
    simulations = {}
    for worker in OUTSIDE:
        role = simulator.resolved(simulator.template["Resources"][simulator.role(worker)]["Properties"])
        assert role["RoleName"] == f"Big-worker-{worker}-{REGION}"
        arn, trust = f"arn:aws:iam::{ACCOUNT}:role/{role['RoleName']}", role["AssumeRolePolicyDocument"]
        for principal in (lab, COLLEAGUE, f"{COLLEAGUE}s-friend", own_account):
            simulations[worker, principal] = simulation(principal, [anything], "sts:AssumeRole", arn, trust)
    assert allowed(simulations) == {(105, lab), (106, COLLEAGUE)}


def test_an_outside_worker_has_queues_on_the_dashboard_and_nothing_that_runs(simulator):
    own = [part for name, part in simulator.template["Resources"].items() if name.startswith("Worker105")]
    assert {part["Type"].split("::")[1] for part in own} == {"IAM", "SQS"}
    shown = graphs(simulator.template)
    assert [len(shown[f"{kind} workers: waiting orders"]) for kind in ("EC2", "Outside")] == [5, 2]
