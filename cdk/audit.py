"""cdk-nag's AwsSolutions rules, and why the stack departs from some: `python -m cdk.audit`.

A wildcard's finding spells out its resource, so each suppression is a pattern and not a fixed id.
"""

import json
import re
import sys
import tempfile
from typing import NamedTuple

from aws_cdk import App
from cdk_nag import AwsSolutionsChecks

from cdk.bundle import ROOT
from cdk.settings import Settings
from cdk.stack import KofnStack


class Suppression(NamedTuple):
    """A cdk-nag finding that is accepted: patterns for its rule and its construct, and the reason."""

    rule: str
    construct: str
    reason: str

    def covers(self, rule: str, path: str) -> bool:
        return bool(re.fullmatch(f"AwsSolutions-{self.rule}", rule) and re.search(self.construct, path))


def _wildcard(resource: str) -> str:
    return rf"IAM5\[Resource::{resource}\]"


_BUCKET = r"<StorageBucket\w+\.Arn>"
_WORKER = r"/Worker\d+/?Role/"

SUPPRESSIONS = (
    Suppression(
        _wildcard(rf"{_BUCKET}/((matrices|scratch|results|replies|parts)/\*/worker-\d+|tasks/\*)"),
        _WORKER,
        "The wildcard is a matrix or a job, named at run time. Only tasks/, which holds x, is shared.",
    ),
    Suppression(
        _wildcard(rf"{_BUCKET}/(matrices|scratch)/\*/pieces"),
        _WORKER,
        "Any worker may cover any piece of a hedged matrix, which is named at run time and hides nothing.",
    ),
    Suppression(
        _wildcard(rf"{_BUCKET}/parts/\*/sums/\*"),
        _WORKER,
        "Workers add up each other's sums of a plain hedged matrix, whose pieces and x they can read anyway.",
    ),
    Suppression(
        _wildcard(rf"{_BUCKET}/(matrices|scratch|shares)/\*/party-\d+"),
        _WORKER,
        "The wildcard is a hidden matrix or a job. The ending keeps a worker to its own party's shares.",
    ),
    Suppression(
        _wildcard(rf"{_BUCKET}/((matrices|scratch)/\*/key|(runs|tasks|results|parts)/\*)"),
        "/DecoderRole/",
        "The decoder serves every job, and of a matrix it reads only the keys.",
    ),
    Suppression(
        _wildcard(r"\*"),
        "/DecoderRole/|/DriverRole/",
        "Task callbacks are authorised by the task token, and describing groups takes no resource.",
    ),
    Suppression(
        _wildcard(rf"({_BUCKET}|arn:<AWS::Partition>:s3:::[a-z0-9.-]+)/(\w+/)?\*"),
        "/EncoderRole/|/DriverRole/|/Callers/",
        "They serve every job under kofn's own prefixes, and all but the driver read inputs anywhere.",
    ),
    Suppression(
        _wildcard(r"<Functions(Encoder|Decoder|Driver)\w+\.Arn>:\*"),
        f"{_WORKER}|/Machine/Role/",
        "The CDK's grant to invoke one function includes that function's versions.",
    ),
    Suppression(
        _wildcard(r".*:autoScalingGroup:\*:autoScalingGroupName/[\w-]+-worker-\d+"),
        _WORKER,
        "The wildcard is the id that Auto Scaling gives the worker's own group.",
    ),
    Suppression(
        _wildcard(r".*[:/][\w-]+-worker-\*"),
        "/Machine/Role/|/DriverRole/|/Callers/",
        "They dispatch to all of this stack's workers, and a list would outgrow a policy.",
    ),
    Suppression(
        _wildcard(r".*:[\w-]+-worker-\*-dead"),
        "/DecoderRole/|/DriverRole/|/Callers/",
        "They look for their orders among the dead letters of all this stack's workers.",
    ),
    Suppression(
        _wildcard(r".*:execution:<WorkflowMachine\w+\.Name>:\*"),
        "/Callers/",
        "The wildcard is the name of an execution of this stack's state machine.",
    ),
    Suppression(
        _wildcard(r"\*"),
        "/Callers/",
        "Reading the quota and the groups takes no resource, and the task token authorises SendTaskFailure.",
    ),
    Suppression(
        r"IAM4\[.*/AWSLambdaBasicExecutionRole\]",
        "/BucketNotificationsHandler",
        "The CDK makes this role, for a function that runs only during a deployment.",
    ),
    Suppression("L1", "/Functions/", "The layer's wheels and bytecode are built for one version of Python."),
    Suppression(
        "S1", "/Storage/", "Every product makes dozens of requests, and logs would need a second bucket."
    ),
    Suppression("VPC7", "/Fleet/Network/", "Nothing may connect in, and only HTTPS goes out."),
    Suppression("AS3", "/Fleet/", "Scaling between 0 and 1 is routine, and a lost instance is a straggler."),
    Suppression("SF1", "/Machine/", "A Standard workflow keeps each execution's whole history for 90 days."),
    Suppression("SF2", "/Machine/", "Each run's report already times its stages."),
)

# With every option that adds a resource or a grant.
AUDITED = Settings(
    outside_workers=1,
    parties=(3,),
    destroy_bucket=True,
    input_buckets=("inputs",),
    input_keys=("arn:aws:kms:us-east-1:123456789012:key/inputs",),
)


def audited_stack(directory: str) -> KofnStack:
    context = json.loads((ROOT / "cdk.json").read_text())["context"]
    return KofnStack(App(context=context, outdir=directory), settings=AUDITED)


def complaints(stack: KofnStack) -> list[str]:
    """Findings that have no suppression, and suppressions that have no finding."""
    app = App.of(stack)
    assert app is not None
    app.synth()
    findings = [
        (violation.rule_name, str(resource.construct_path))
        for violation in AwsSolutionsChecks(app).validate_scope(app).violations
        for resource in violation.violating_resources
    ]
    new = [found for found in findings if not any(known.covers(*found) for known in SUPPRESSIONS)]
    stale = [known for known in SUPPRESSIONS if not any(known.covers(*found) for found in findings)]
    return [f"{path}: {rule}" for rule, path in new] + [f"unused: {known}" for known in stale]


def main() -> None:
    with tempfile.TemporaryDirectory() as directory:
        if found := complaints(audited_stack(directory)):
            sys.exit("\n".join(found))
    print(f"cdk-nag: nothing beyond the {len(SUPPRESSIONS)} suppressions")


if __name__ == "__main__":
    main()
