"""Synthesizes the stacks other than the default: `python -m tests.cdk.variants DIRECTORY`.

They share one process, because loading the CDK takes longer than a synthesis.
"""

import json
import sys
from pathlib import Path

from aws_cdk import App

from cdk import audit
from cdk.bundle import ROOT
from cdk.settings import Settings
from cdk.stack import KofnStack

LAB, COLLEAGUE = "111122223333", "arn:aws:iam::444455556666:user/colleague"
CUSTOMISED = {
    "stackName": "Big",
    "lambdaWorkers": "100",
    "ec2Workers": "5",
    "outsideWorkers": "2",
    "outsidePrincipals": f"{LAB},{COLLEAGUE}",
    "parties": "12",
    "workerMb": "1024",
    "workerSeconds": "1800",
    "runDays": "2",
    "logDays": "7",
    # As many buckets as are allowed, with the longest names.
    "inputBuckets": ",".join(f"survey-data-{i}-".ljust(63, "x") for i in range(16)),
    "inputKeys": ",".join(f"arn:aws:kms:ap-southeast-2:123456789012:key/survey-{i:033}" for i in range(4)),
    "encodeConcurrency": "100",
}
LAMBDA_ONLY = {"lambdaWorkers": "3", "ec2Workers": "0", "destroyBucket": "true"}
SPOT = {
    "lambdaWorkers": "0",
    "ec2Workers": "3",
    "ec2Spot": "true",
    "ec2InstanceType": "r7i.xlarge",
    "ec2Ami": "ami-0123456789abcdef0",
    "ec2IdleSeconds": "90",
}


def synthesize(directory, context):
    defaults = json.loads((ROOT / "cdk.json").read_text())["context"]
    app = App(context=defaults | context, outdir=str(directory))
    KofnStack(app, settings=Settings.from_context(app.node.try_get_context))
    app.synth()


def audit_a_looser_stack(directory):
    """Give cdk-nag's complaints about the real stack with one grant and one suppression too many."""
    stack = audit.audited_stack(str(directory))
    role = stack.node.find_child("Fleet").roles[10]
    stack.node.find_child("Storage").allow(role, ["GetObject"], ["runs/*"])
    audit.SUPPRESSIONS += (audit.Suppression("EC23", "/Fleet/", "nothing needs this"),)
    return audit.complaints(stack)


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    for name, context in {"customised": CUSTOMISED, "lambda-only": LAMBDA_ONLY, "spot": SPOT}.items():
        synthesize(folder / name, context)
    (folder / "complaints.json").write_text(json.dumps(audit_a_looser_stack(folder / "looser")))
