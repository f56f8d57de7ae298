"""`python -m tests.emulator`, as `make emulate` runs it.

This is the suite's only emulated stack with settings, so parties and `kofn work` are tried on it too.
"""

import io
import json
import os
import re
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from unittest import mock

import boto3
import numpy as np
import psutil
import pytest
from botocore.exceptions import ClientError

import kofn
from tests.emulator.assembly import ROOT
from tests.emulator.emulator import CALLER, GUEST
from tests.emulator.processes import gone
from tests.support import error, eventually, invoke, problem, started

COMMAND = [sys.executable, "-m", "tests.emulator"]
# Workers 0 to 3 are on EC2 and make two parties. Workers 4 and 5 are outside, and make the third.
CONTEXT = ["-clambdaWorkers=0", "-cec2Workers=4", "-coutsideWorkers=2", "-cparties=3"]
ROLE = "Kofn-worker-{}-us-east-1".format


@pytest.fixture(scope="module")
def outputs(tmp_path_factory):
    """Serve the stack, export its variables and give its outputs. Stopping it must leave no process."""
    output = tmp_path_factory.mktemp("served") / "output"
    with output.open("w") as file:
        process = subprocess.Popen([*COMMAND, "--port", "0", *CONTEXT], cwd=ROOT, stdout=file)
    try:
        deadline = time.monotonic() + 600
        while "# Ready" not in output.read_text():
            assert process.poll() is None and time.monotonic() < deadline
            time.sleep(0.1)
        exports = [line.split()[1] for line in output.read_text().splitlines() if line.startswith("export ")]
        with mock.patch.dict(os.environ, dict(export.split("=") for export in exports)):
            (stack,) = client("cloudformation").describe_stacks(StackName="Kofn")["Stacks"]
            yield {entry["OutputKey"]: entry["OutputValue"] for entry in stack["Outputs"]}
        children = psutil.Process(process.pid).children(recursive=True)
    finally:
        process.terminate()
        status = process.wait(timeout=60)
    assert status == 0 and children
    eventually(lambda: all(map(gone, children)))


def client(service, key="any"):
    return boto3.Session(key, "thing").client(service)


def test_it_serves_any_credentials(outputs):
    states, demo = client("stepfunctions"), '{"demo": true, "stragglers": 1}'
    arn = states.start_execution(stateMachineArn=outputs["StateMachineArn"], input=demo)["executionArn"]
    eventually(lambda: states.describe_execution(executionArn=arn)["status"] != "RUNNING", 120)
    assert states.describe_execution(executionArn=arn)["status"] == "SUCCEEDED"


@contextmanager
def working(log, key, *flags):
    """`kofn work` under this access key, in a process group of its own as at a terminal."""
    env = os.environ | {"AWS_ACCESS_KEY_ID": key}
    with (
        log.open("w") as file,
        started("work", "--stack", "Kofn", *flags, env=env, stderr=file, start_new_session=True) as process,
    ):
        yield process


def outside_finding():
    (finding,) = (finding for finding in kofn.diagnose(stack="Kofn") if finding.check == "outside")
    return finding.detail


def readable(bucket, role, keys):
    s3, found = client("s3", role), set()
    for key in keys:
        try:
            s3.get_object(Bucket=bucket, Key=key)["Body"].read()
            found.add(key)
        except ClientError as refusal:
            assert refusal.response["Error"]["Code"] == "AccessDenied"
    return found


def test_two_machines_are_a_party_and_carry_its_part_although_one_is_killed(outputs, tmp_path, monkeypatch):
    A, x = problem()
    logs = {worker: tmp_path / f"{worker}.log" for worker in (4, 5)}
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", CALLER)
    with (
        working(logs[4], GUEST, "--worker", 4, "--role", outputs["Worker4RoleArn"]) as guest,
        working(logs[5], ROLE(5), "--worker", 5) as holder,
        kofn.aws() as stack,
    ):
        M = stack.encode(A, hide="values", name="secret", product="ATx")
        assert M.privacy.parties == [[0, 2], [1, 3], [4, 5]]
        eventually(lambda: all("ready for orders" in log.read_text() for log in logs.values()))
        assert outside_finding() == "workers [4, 5] are on"
        direct = M.multiply(x, slow={4: 250}, timeout=120)
        assert 5 in direct.used and error(direct.y, A, x) < 1e-13

        # Worker 4 is held until worker 5 has been killed in the middle of its order.
        guest.send_signal(signal.SIGSTOP)
        uri = f"s3://{outputs['BucketName']}/inputs/x.txt"
        text = "\n".join(map(repr, x.tolist()))
        client("s3").put_object(Bucket=outputs["BucketName"], Key="inputs/x.txt", Body=text)
        given = json.dumps({"matrix": "@secret", "vector": uri, "slow": {"5": 250}, "timeout": 120})
        states = client("stepfunctions")
        states.start_execution(stateMachineArn=outputs["StateMachineArn"], name="killed", input=given)
        eventually(lambda: "run killed: working" in logs[5].read_text())
        os.killpg(holder.pid, signal.SIGKILL)
        guest.send_signal(signal.SIGCONT)
        eventually(lambda: stack.status("killed").state != "running", 120)
        report = stack.status("killed")
        assert (report.state, 4 in report.having("used"), 5 in report.having("used")) == ("done", True, False)
        y = client("s3").get_object(Bucket=outputs["BucketName"], Key=report.result.split("/", 3)[3])
        np.testing.assert_array_equal(np.load(io.BytesIO(y["Body"].read())), direct.y)
        assert "0-3 on EC2; 4, 5 outside" in invoke("status", "killed", "--stack", "Kofn").stdout

        os.killpg(guest.pid, signal.SIGINT)
        assert guest.wait(60) == 0
        assert re.match(r"workers \[4(, 5)?\] are off", outside_finding())  # A killed one's sign lingers.
    said = logs[4].read_text()
    assert "worker 4 of the stack Kofn in us-east-1, in party 2" in said and "run killed: working" in said
    assert said.endswith("stopped\n") and "Traceback" not in said

    listed = client("s3").list_objects_v2(Bucket=outputs["BucketName"])["Contents"]
    stored = {entry["Key"] for entry in listed if re.match("matrices/|[a-z]+/killed/", entry["Key"])}
    (on_ec2,) = (role["RoleName"] for role in client("iam").list_roles()["Roles"] if "Worker0" in role["Arn"])
    for party, role in ((0, on_ec2), (2, ROLE(4))):
        own = {key for key in stored if key.endswith(f"/party-{party}")}
        assert {key.partition("/")[0] for key in own} == {"matrices", "shares"}
        shared = {key for key in stored if key.startswith("tasks/")}
        assert readable(outputs["BucketName"], role, stored) == own | shared
    with pytest.raises(ClientError, match="AccessDenied"):
        client("s3", ROLE(4)).put_object(Bucket=outputs["BucketName"], Key="results/killed/worker-5")


@pytest.mark.parametrize(
    ("key", "worker", "status", "words"),
    [
        ("owner", 0, 2, "runs on EC2: choose an outside worker, 4 to 5"),
        (GUEST, 6, 1, "Worker 6 must be an outside worker"),
        (ROLE(4), 5, 1, "outsidePrincipals must name you"),
    ],
)
def test_a_role_that_is_refused_is_explained(outputs, monkeypatch, key, worker, status, words):
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", key)
    done = invoke("work", "--stack", "Kofn", "--worker", worker)
    assert done.returncode == status and words in done.stderr


def test_a_port_in_use_is_named():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        done = subprocess.run(
            [*COMMAND, "--port", str(port)], cwd=ROOT, capture_output=True, text=True, timeout=120
        )
    assert done.returncode == 1
    assert f"Port {port} is in use" in done.stderr
