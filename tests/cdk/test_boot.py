"""The synthesized user data, run in a temporary root under the worker's role."""

import configparser
import json
import platform
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from cdk import bundle
from kofn.storage import keys
from tests.emulator.sandbox import role_env
from tests.stack.driving import succeeded, upload
from tests.support import error, eventually, problem

pytestmark = pytest.mark.skipif(
    (sys.platform, platform.machine()) != ("linux", "x86_64"), reason="the wheels are for x86_64 Linux"
)

WORKER = 11
LOG_AGENT = "opt/aws/amazon-cloudwatch-agent/bin/amazon-cloudwatch-agent-ctl"


class Machine:
    """A root in which dnf, systemctl and the log agent only note how they were called."""

    def __init__(self, emulator, root):
        self.root, self.launch = root, emulator.instances[WORKER].launch
        self.env = role_env(emulator.endpoint, self.launch.role) | {"BOOT_ROOT": str(root)}
        self.env["PATH"] = f"{root}/usr/bin:{self.env['PATH']}"
        for tool in ("usr/bin/dnf", "usr/bin/systemctl", LOG_AGENT):
            self.install(tool, f'echo "$(basename "$0") $*" >>{root}/calls')
        aws = Path(__file__).with_name("standins") / "aws.py"
        self.install("usr/bin/aws", f'exec {shlex.join([sys.executable, str(aws)])} "$@"')

    def install(self, path, body):
        (self.root / path).parent.mkdir(parents=True, exist_ok=True)
        (self.root / path).write_text(f"#!/bin/sh\n{body}\n")
        (self.root / path).chmod(0o755)

    def boot(self):
        self.install("user-data", "")
        (self.root / "user-data").write_text(self.launch.user_data)
        return self.run(self.root / "user-data")

    def run(self, *command):
        return subprocess.run(command, env=self.env, capture_output=True, text=True, timeout=300)

    def unit(self, name):
        unit = configparser.ConfigParser(interpolation=None)
        unit.read_string((self.root / "etc/systemd/system" / name).read_text())
        return unit

    def exported(self, name):
        return re.search(f"^export {name}='(.*)'$", self.launch.user_data, re.MULTILINE)[1]


@pytest.fixture
def instance(emulator):
    """A worker that has been woken, and whose agent the emulator does not run."""
    with emulator.instances[WORKER].held() as instance:
        emulator.client("autoscaling").set_desired_capacity(
            AutoScalingGroupName=instance.launch.group, DesiredCapacity=1
        )
        yield instance


@pytest.fixture
def machine(emulator, instance, tmp_path):
    yield Machine(emulator, tmp_path)
    shutil.rmtree(tmp_path / "opt")


def test_a_booted_instance_answers_an_order(emulator, assembly, instance, machine):
    python = bundle.target_python() or pytest.skip(f"needs Python {bundle.PYTHON}, as the instance has")
    (machine.root / f"usr/bin/python{bundle.PYTHON}").symlink_to(python)
    bucket, _, key = machine.exported("BOOT_LAYER").removeprefix("s3://").partition("/")
    emulator.client("s3").put_object(Bucket=bucket, Key=key, Body=assembly.asset(key).read_bytes())

    booted = machine.boot()
    assert (booted.returncode, instance.capacity) == (0, 1), booted.stderr
    calls = (machine.root / "calls").read_text().splitlines()
    assert f"python{bundle.PYTHON}" in calls[0].split()
    assert calls[-1] == "systemctl enable --now kofn-agent.service"

    unit = machine.unit("kofn-agent.service")
    service = unit["Service"]
    assert (service["DynamicUser"], service["Restart"], service["KillMode"]) == ("yes", "always", "mixed")
    config = json.loads(Path(re.search(r"file:(\S+)", calls[1])[1]).read_text())
    shipped = {
        f["file_path"]: f["log_group_name"] for f in config["logs"]["logs_collected"]["files"]["collect_list"]
    }
    assert shipped[service["StandardOutput"].removeprefix("append:")] == machine.exported("BOOT_LOG_GROUP")
    variables = dict(line.split("=", 1) for line in Path(service["EnvironmentFile"]).read_text().splitlines())
    assert variables == machine.launch.environment | {"PYTHONPATH": variables["PYTHONPATH"]}
    if analyze := shutil.which("systemd-analyze"):
        verified = machine.run(analyze, "verify", *machine.root.glob("etc/systemd/system/*"))
        assert "kofn-" not in verified.stderr

    A, x = problem()
    job = upload(emulator, A, x) | {"stragglers": 2, "fail": [0, 1]}
    command, log = shlex.split(service["ExecStart"]), machine.root / "agent.log"
    with log.open("w") as file:
        agent = subprocess.Popen(
            command, cwd=service["WorkingDirectory"], env=machine.env | variables, stdout=file
        )
    try:
        output, y = succeeded(emulator, emulator.start(job))
        eventually(lambda: output["run"] in log.read_text())
        agent.terminate()
        assert agent.wait(30) == 0
    finally:
        agent.kill()
    assert WORKER in output["used"] and error(y, A, x) < 1e-9
    assert output["run"] in [json.loads(line)["job"] for line in log.read_text().splitlines()]

    retire = machine.unit(unit["Unit"]["OnFailure"])["Service"]
    assert (machine.run(*shlex.split(retire["ExecStart"])).returncode, instance.capacity) == (0, 0)
    assert retire["ExecStopPost"].endswith("systemctl poweroff")


def test_a_failed_boot_leaves_its_log_and_scales_the_group_to_zero(emulator, instance, machine):
    machine.install("usr/bin/dnf", "exit 7")
    machine.install("usr/bin/sleep", "")
    machine.install("var/log/cloud-init-output.log", "no mirror")
    assert (machine.boot().returncode, instance.capacity) == (7, 0)
    assert (machine.root / "calls").read_text() == "systemctl poweroff\n"
    log = emulator.client("s3").get_object(Bucket=emulator.bucket, Key=keys.boot_log(WORKER))
    assert b"no mirror" in log["Body"].read()


def test_the_boot_outlasts_a_minute_of_a_locked_dnf(machine):
    slept = machine.root / "slept"
    slept.write_text("0")
    machine.install("usr/bin/sleep", f"echo $(($(cat {slept}) + $1)) >{slept}")
    machine.install("usr/bin/dnf", f"test $(cat {slept}) -gt 60")
    machine.install(LOG_AGENT, f"cp -n {slept} {machine.root}/waited; exit 1")
    machine.boot()
    assert int((machine.root / "waited").read_text()) > 60
