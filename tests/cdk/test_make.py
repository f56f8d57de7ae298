"""`make bootstrap` and `make destroy`, with the real CDK against the emulator, and what `make lint` reads."""

import json
import re
import subprocess

from tests.emulator.assembly import ROOT, tool_env

DOOMED = {
    "Resources": {"Bucket": {"Type": "AWS::S3::Bucket", "DeletionPolicy": "Retain"}},
    "Outputs": {"BucketName": {"Value": {"Ref": "Bucket"}}, "CallerPolicyArn": {"Value": "arn:policy"}},
}


def make(*arguments, env):
    line = ["make", "--old-file=.venv/.cdk", "--old-file=node_modules/.package-lock.json", *arguments]
    return subprocess.run(line, cwd=ROOT, env=env, capture_output=True, text=True, timeout=300)


def test_destroy_names_the_bucket_that_it_keeps(emulator, tmp_path):
    stacks = emulator.client("cloudformation")
    stacks.create_stack(StackName="Doomed", TemplateBody=json.dumps(DOOMED))
    bucket = stacks.describe_stacks(StackName="Doomed")["Stacks"][0]["Outputs"][0]["OutputValue"]
    emulator.client("s3").put_object(Bucket=bucket, Key="matrices/a/manifest", Body=b"")
    flags = f"ARGS=--no-notices --force -c stackName=Doomed --output {tmp_path}"
    done = make("destroy", flags, env=tool_env() | emulator.env)
    assert done.returncode == 0, done.stderr
    assert f"Kept the bucket {bucket}" in done.stdout and "--policy-arn arn:policy" in done.stdout
    assert [stack["StackName"] for stack in stacks.describe_stacks()["Stacks"]] == [emulator.stack_name]
    assert not list(tmp_path.glob("asset.*"))  # No layer was built.


def test_bootstrap_does_not_run_the_app_that_builds_the_layer():
    assert '--app ".venv/bin/python -m cdk.bare"' in make("--dry-run", "bootstrap", env=tool_env()).stdout


def test_mypy_reads_the_types_of_every_service_that_the_stack_uses():
    source = "".join(path.read_text() for path in (ROOT / "app.py", *(ROOT / "cdk").glob("*.py")))
    used = re.findall(r"aws_cdk(?:\.| import )(aws_\w+)", source)
    assert set(used) == set(re.findall(r'"aws_cdk\.\*\.(\w+)"', (ROOT / "pyproject.toml").read_text()))
