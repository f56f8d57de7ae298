"""`python -m tests.emulator`, as `make emulate` runs it."""

import socket
import subprocess
import sys
import time

import boto3
import psutil

from tests.emulator.assembly import ROOT

COMMAND = [sys.executable, "-m", "tests.emulator"]


def test_it_serves_any_credentials_until_stopped_and_leaves_no_process(tmp_path):
    output = tmp_path / "output"
    with output.open("w") as file:
        process = subprocess.Popen([*COMMAND, "--port", "0", "-c", "lambdaWorkers=2"], cwd=ROOT, stdout=file)
    try:
        deadline = time.monotonic() + 600
        while "# Ready" not in output.read_text():
            assert process.poll() is None and time.monotonic() < deadline
            time.sleep(0.1)
        exports = [line.split()[1] for line in output.read_text().splitlines() if line.startswith("export ")]
        env = dict(export.split("=") for export in exports)
        session = boto3.Session("any", "thing", region_name=env["AWS_REGION"])
        client = session.client("cloudformation", endpoint_url=env["AWS_ENDPOINT_URL"])
        outputs = client.describe_stacks(StackName="Kofn")["Stacks"][0]["Outputs"]
        assert '"lambda_workers": 2,' in {o["OutputKey"]: o["OutputValue"] for o in outputs}["Deployment"]
        sandboxes = psutil.Process(process.pid).children(recursive=True)
    finally:
        process.terminate()
        status = process.wait(timeout=60)
    assert (status, len(sandboxes)) == (0, 4)
    assert not [sandbox for sandbox in sandboxes if sandbox.is_running()]


def test_a_port_in_use_is_named():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        done = subprocess.run(
            [*COMMAND, "--port", str(port)], cwd=ROOT, capture_output=True, text=True, timeout=120
        )
    assert done.returncode == 1
    assert f"Port {port} is in use" in done.stderr
