"""`python -m tests.emulator`, as `make emulate` runs it."""

import socket
import subprocess
import sys
import time

import boto3
import psutil

from tests.emulator.assembly import ROOT
from tests.emulator.processes import gone
from tests.support import eventually

COMMAND = [sys.executable, "-m", "tests.emulator"]
ONLY_EC2 = ["-c", "lambdaWorkers=0", "-c", "ec2Workers=3"]


def test_it_serves_any_credentials_until_stopped_and_leaves_no_process(tmp_path):
    output = tmp_path / "output"
    with output.open("w") as file:
        process = subprocess.Popen([*COMMAND, "--port", "0", *ONLY_EC2], cwd=ROOT, stdout=file)
    try:
        deadline = time.monotonic() + 600
        while "# Ready" not in output.read_text():
            assert process.poll() is None and time.monotonic() < deadline
            time.sleep(0.1)
        exports = [line.split()[1] for line in output.read_text().splitlines() if line.startswith("export ")]
        env = dict(export.split("=") for export in exports)
        session = boto3.Session("any", "thing", region_name=env["AWS_REGION"])
        client = session.client("cloudformation", endpoint_url=env["AWS_ENDPOINT_URL"])
        (stack,) = client.describe_stacks(StackName="Kofn")["Stacks"]
        machine = {o["OutputKey"]: o["OutputValue"] for o in stack["Outputs"]}["StateMachineArn"]
        states = session.client("stepfunctions", endpoint_url=env["AWS_ENDPOINT_URL"])
        started = states.start_execution(stateMachineArn=machine, input='{"demo": true, "stragglers": 1}')
        arn = started["executionArn"]
        eventually(lambda: states.describe_execution(executionArn=arn)["status"] != "RUNNING", 120)
        assert states.describe_execution(executionArn=arn)["status"] == "SUCCEEDED"
        children = psutil.Process(process.pid).children(recursive=True)
    finally:
        process.terminate()
        status = process.wait(timeout=60)
    assert status == 0 and len(children) >= 5
    eventually(lambda: all(map(gone, children)))


def test_a_port_in_use_is_named():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        done = subprocess.run(
            [*COMMAND, "--port", str(port)], cwd=ROOT, capture_output=True, text=True, timeout=120
        )
    assert done.returncode == 1
    assert f"Port {port} is in use" in done.stderr
