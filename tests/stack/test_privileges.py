"""What each role can reach of the objects that a real job leaves, and of other workers' queues and groups."""

import contextlib

import pytest
from botocore.exceptions import ClientError

import kofn
from kofn.storage import keys
from tests.emulator.emulator import CALLER
from tests.stack.driving import failed, keys_under, succeeded, upload
from tests.support import error, eventually, problem

NAME = "privileged"
# One worker of each kind. "worker-1" begins "worker-10" and "worker-11", so a loose pattern would show.
either_kind = pytest.mark.parametrize("worker", [1, 10], ids=["lambda", "ec2"])


def denied():
    return pytest.raises(ClientError, match="AccessDenied")


class Scene:
    """The objects of one stored matrix and one product, by their keys."""

    def __init__(self, emulator, given, job, staged):
        self.emulator, self.job = emulator, job
        self.inputs = [uri.removeprefix(f"s3://{emulator.bucket}/") for uri in given.values()]
        self.staged = staged
        self.stored = keys_under(emulator, keys.matrix(NAME))
        self.secrets = [key for key in self.stored if key.endswith("/key")]
        self.blocks = [key for key in self.stored if "/worker-" in key]
        self.results = keys_under(emulator, keys.results(job))
        self.records = keys_under(emulator, keys.run(job))

    def readable(self, who, among):
        assert among
        s3, found = self.emulator.client("s3", role=self.emulator.role(who)), []
        for key in among:
            # A missing key is denied too, and would prove nothing.
            self.emulator.client("s3").head_object(Bucket=self.emulator.bucket, Key=key)
            try:
                s3.get_object(Bucket=self.emulator.bucket, Key=key)["Body"].read()
                found.append(key)
            except ClientError as error:
                assert error.response["Error"]["Code"] == "AccessDenied"
        return found

    def rewrite(self, who, key):
        where = {"Bucket": self.emulator.bucket, "Key": key}
        body = self.emulator.client("s3").get_object(**where)["Body"].read()
        self.emulator.client("s3", role=self.emulator.role(who)).put_object(**where, Body=body)


@pytest.fixture(scope="module")
def scene(emulator):
    s3, staged = emulator.client("s3"), {}

    def keep_staged(request):
        """Staged inputs are deleted when a run ends, so they are put back for the tests."""
        key = request.path.removeprefix(f"/{emulator.bucket}/")
        if request.method == "PUT" and key.startswith("scratch/inputs-"):
            staged[key] = request.body

    given = upload(emulator, *problem())
    with emulator.intercept(keep_staged):
        encoding = {"matrix": given["matrix"], "name": NAME, "stragglers": 2, "encode_only": True}
        assert emulator.wait(emulator.start(encoding))["status"] == "SUCCEEDED"
        product = {"matrix": f"@{NAME}", "vector": given["vector"], "fail": [2, 3]}
        output, _ = succeeded(emulator, emulator.start(product))
    assert {0, 1, 10, 11} <= set(output["used"])
    for key, body in staged.items():
        s3.put_object(Bucket=emulator.bucket, Key=key, Body=body)
    eventually(lambda: keys_under(emulator, keys.closed(output["run"])))
    yield Scene(emulator, given, output["run"], list(staged))
    for key in [*staged, *keys_under(emulator, keys.matrix(NAME))]:
        s3.delete_object(Bucket=emulator.bucket, Key=key)


@either_kind
def test_of_a_stored_matrix_a_worker_reads_its_own_block_only(scene, worker):
    assert len(scene.blocks) == 12 and scene.secrets and keys.manifest(NAME) in scene.stored
    (block,) = scene.readable(worker, scene.stored)
    assert block.endswith(f"/worker-{worker}")


@either_kind
def test_of_a_run_a_worker_reads_x_only(scene, worker):
    assert len(scene.readable(worker, [keys.spec(scene.job), keys.vectors(scene.job)])) == 2
    assert len(scene.staged) >= 2 and keys.run(scene.job, "token") in scene.records
    for private in (scene.inputs, scene.staged, scene.results, scene.records):
        assert scene.readable(worker, private) == []


@either_kind
def test_a_worker_writes_its_own_result_only(scene, worker):
    (own,) = [key for key in scene.results if key.endswith(f"/worker-{worker}")]
    scene.rewrite(worker, own)
    for key in {*scene.results, *scene.stored, *scene.records, *scene.inputs, keys.spec(scene.job)} - {own}:
        with denied():
            scene.rewrite(worker, key)


@either_kind
def test_a_worker_neither_lists_nor_deletes(emulator, scene, worker):
    s3 = emulator.client("s3", role=emulator.role(worker))
    for prefix in ("", keys.shared(scene.job)):
        with denied():
            s3.list_objects_v2(Bucket=emulator.bucket, Prefix=prefix)
    with denied():
        s3.delete_object(Bucket=emulator.bucket, Key=keys.owned(keys.results(scene.job), worker))


@either_kind
@pytest.mark.parametrize("owner", [10, 11])
def test_a_queue_and_a_group_are_their_workers_alone(emulator, worker, owner):
    instance = emulator.instances[owner]
    sqs, scaling = (emulator.client(name, role=emulator.role(worker)) for name in ("sqs", "autoscaling"))
    url = instance.launch.environment["KOFN_QUEUE_URL"]
    expected = contextlib.nullcontext if worker == owner else denied
    with expected():
        sqs.receive_message(QueueUrl=url, VisibilityTimeout=0)
    with expected():
        scaling.set_desired_capacity(AutoScalingGroupName=instance.launch.group, DesiredCapacity=1)
    with denied():
        sqs.send_message(QueueUrl=url, MessageBody="{}")


@either_kind
def test_a_worker_can_neither_call_another_nor_end_the_wait(emulator, worker):
    role = emulator.role(worker)
    for other in (0, "encoder"):
        with denied():
            emulator.client("lambda", role=role).invoke(FunctionName=emulator.function(other).name)
    with denied():
        emulator.client("stepfunctions", role=role).send_task_success(taskToken="any", output="{}")


def test_the_decoder_reads_keys_and_results_but_no_block_or_input(scene):
    assert scene.readable("decoder", scene.stored) == scene.secrets
    assert scene.readable("decoder", scene.results) == scene.results
    assert scene.readable("decoder", scene.inputs + scene.staged) == []


@pytest.fixture
def caller(emulator, monkeypatch):
    """The stack under the policy for callers alone. A refusal fails the test even if kofn swallows it."""
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", CALLER)
    signers, before = set(), len(emulator.access.denied)
    with emulator.intercept(lambda request: signers.add(request.access_key)), kofn.aws() as cluster:
        yield cluster
    assert CALLER in signers
    assert [refusal for refusal in emulator.access.denied[before:] if refusal[0] == CALLER] == []


def test_a_caller_encodes_and_multiplies_on_both_kinds_of_worker(caller):
    A, x = problem()
    M = caller.encode(A, 12, 2)
    run = M.multiply(x, fail=[2, 3], timeout=120)
    assert {0, 10, 11} <= set(run.used) and error(run.y, A, x) < 1e-9
    assert M.block(4).nnz == M.block_nnz[4]


def test_a_caller_lists_and_removes_what_it_stored(emulator, caller):
    caller.encode(problem()[0], 4, 1, name="callers-own")
    assert "callers-own" in caller.names() and caller.runs()
    caller.remove("callers-own")
    assert keys_under(emulator, keys.matrix("callers-own")) == []


def test_a_caller_multiplies_through_the_state_machine(caller):
    A, x = problem()
    run = caller.multiply(A, x, workers=6, stragglers=2, timeout=120)
    assert run.report.execution and error(run.y, A, x) < 1e-9


def test_a_caller_cancels_a_waiting_execution(emulator, caller):
    stuck = {"demo": True, "workers": 4, "stragglers": 1, "slow": {"0": 200, "1": 200}}
    execution, callbacks = emulator.start(stuck, name="cancelled-by-a-caller"), []
    eventually(lambda: keys_under(emulator, keys.run("cancelled-by-a-caller", "token")), 60)
    with emulator.intercept(lambda request: callbacks.append((request.access_key, request.action))):
        assert caller.cancel("cancelled-by-a-caller")
    assert (CALLER, "SendTaskFailure") in callbacks
    assert failed(emulator, execution)[0] == "Cancelled"


def test_a_caller_reads_the_concurrency_quota_and_a_worker_does_not(emulator):
    assert emulator.client("lambda", role=CALLER).get_account_settings()["AccountLimit"]
    with denied():
        emulator.client("lambda", role=emulator.role(1)).get_account_settings()


def test_a_caller_neither_rewrites_blocks_nor_calls_the_encoder_nor_deletes_the_stack(emulator, scene):
    with denied():
        emulator.client("s3", role=CALLER).put_object(Bucket=emulator.bucket, Key=scene.blocks[0], Body=b"")
    with denied():
        emulator.client("lambda", role=CALLER).invoke(FunctionName=emulator.function("encoder").name)
    with denied():
        emulator.client("cloudformation", role=CALLER).delete_stack(StackName=emulator.stack_name)
