"""The commands, with --stack."""

import json
import os
import signal

import msgspec
import numpy as np
import pytest

import kofn
from kofn.backends.aws.deployment import DEFAULTS, Deployment
from kofn.storage import keys
from tests.emulator.wire import Response
from tests.stack import faults
from tests.stack.driving import failed, keys_under, upload
from tests.support import eventually, invoke, problem, started

STACK = ("--stack", "Kofn")


def run(*arguments):
    """Give a command's exit code, its JSON and its error lines."""
    done = invoke(*arguments, "--json")
    return done.returncode, json.loads(done.stdout), done.stderr.splitlines()


def test_the_life_of_a_matrix(emulator, tmp_path):
    job = upload(emulator, *problem())
    plan = run("plan", job["matrix"], *STACK)[1]
    made = run("encode", job["matrix"], "--name", "life", *STACK)[1]
    assert plan["heaviest_block_nnz"]["chosen"] == max(made["block_nnz"])
    assert "life" in [matrix["name"] for matrix in run("ls", *STACK)[1]]
    done = run("multiply", "@life", job["vector"], *STACK)[1]
    assert run("status", *STACK)[1][0]["run"] == done["run"]
    assert run("report", done["run"], "-o", tmp_path / "run.html", *STACK)[1]["used"] == done["used"]
    assert "result 9 of 12" in (tmp_path / "run.html").read_text()
    assert run("rm", "life", *STACK)[0] == 0
    assert not keys_under(emulator, "matrices/life/")


def test_progress_and_the_page_tell_each_worker_for_what_it_is(emulator, small, tmp_path):
    with faults.answers_after(emulator, 0, 1):
        _, done, lines = run("multiply", "@small", small[2]["vector"], "--corrupt=1", "--fail=2", *STACK)
    told = {line for line in lines if line.startswith("worker ")}
    assert told == {"worker 1 is wrong", "worker 2 is dead", *(f"worker {i} answered" for i in (0, 3, 4, 5))}
    run("report", done["run"], "-o", tmp_path / "run.html", *STACK)
    page = (tmp_path / "run.html").read_text()
    for words in ("Lambda 5", "60 × 47", "worker 2 is killed, worker 1 lies", done["result"]):
        assert words in page


def test_advice_names_the_stack(stack, small):
    assert "`kofn ls --stack Kofn` lists" in run("rm", "absent", *STACK)[1]["cause"]
    where = (*STACK, "--region", "us-east-1")
    assert f"`kofn status {' '.join(where)}` lists" in run("status", "absent", *where)[1]["cause"]
    with pytest.raises(kofn.InputError, match=r"@small is encoded for 40 .* or encode the matrix again"):
        stack._backend.deployment.require_workers(40, "@small")


def test_ctrl_c_cancels_the_execution_and_leaves_no_blocks(emulator, stack, tmp_path):
    np.save(tmp_path / "A.npy", np.eye(5))
    np.save(tmp_path / "x.npy", np.ones(5))
    before = keys_under(emulator, "scratch/")
    asleep = ["--workers=2", "--slow=0:200", "--slow=1:200"]
    with started("multiply", "A.npy", "x.npy", *asleep, *STACK, cwd=tmp_path) as job:
        name = next(line for line in job.stderr if line.startswith("run ")).split()[1].rstrip(":")
        job.send_signal(signal.SIGINT)
        assert job.wait(60) == 130
    execution = emulator.machine_arn.replace("stateMachine", "execution") + f":{name}"
    assert failed(emulator, execution)[0] == "Cancelled"
    report = stack.status(name)
    assert (report.state, report.product, report.having("late")) == ("cancelled", "ATx", [0, 1])
    assert list(report.stages) == ["read", "encode", "work"]
    assert keys_under(emulator, "scratch/") == before


def test_an_execution_stopped_in_the_console_is_not_shown_as_running(emulator, stack, small):
    execution = emulator.start(small[2] | {"slow": dict.fromkeys("012", 200)}, name="stopped(1)")
    eventually(lambda: [report for report in stack.runs() if report.execution == "stopped(1)"])
    emulator.client("stepfunctions").stop_execution(executionArn=execution)
    emulator.wait(execution)  # A stop takes a moment to show.
    report = stack.status("stopped(1)")
    emulator.client("s3").put_object(Bucket=emulator.bucket, Key=keys.closed(report.id))  # Ends the sleep.
    assert report.state == "cancelled"


def test_doctor_compares_the_version_and_the_quota(emulator, monkeypatch):
    def statuses():
        return {finding["check"]: finding["status"] for finding in run("doctor", *STACK)[1]}

    healthy = dict.fromkeys(("credentials", "region", "stack", "version", "concurrency"), "ok")
    assert statuses() == healthy
    monkeypatch.setattr("kofn.api.doctor.__version__", "99.0")
    new_account = Response(200, b'{"AccountLimit": {"ConcurrentExecutions": 10}}')
    with faults.on_request(emulator, "account-settings", lambda request: new_account):
        assert statuses() == healthy | {"version": "warning", "concurrency": "warning"}


@pytest.mark.parametrize(
    "line",
    [
        "demo",
        "multiply A x",
        "encode A --name a",
        "plan A",
        "ls",
        "rm a",
        "status",
        "cancel r",
        "report",
        "doctor",
    ],
)
def test_a_missing_stack_or_missing_credentials_give_one_line(emulator, monkeypatch, line):
    status, _, (said,) = run(*line.split(), "--stack", "Absent")
    assert (status, "no stack named 'Absent' in us-east-1" in said) == (2, True)
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    status, _, (said,) = run(*line.split(), *STACK)
    assert (status, "no AWS credentials" in said) == (1, True)


def test_a_profile_gives_the_credentials_and_the_region(emulator, tmp_path, monkeypatch):
    settings = "region=us-east-1\naws_access_key_id=a\naws_secret_access_key=b"
    (tmp_path / "config").write_text(f"[profile lab]\n{settings}\n")
    for name in [name for name in os.environ if "KEY" in name or "REGION" in name]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
    assert invoke("ls", *STACK, "--profile", "lab").returncode == 0
    assert "(other) could not be found" in invoke("ls", *STACK, "--profile", "other").stderr
    monkeypatch.setenv("AWS_PROFILE", "lab")
    assert invoke("ls", *STACK).returncode == 0


def test_plan_assumes_the_stacks_real_defaults(emulator):
    deployed = msgspec.json.decode(emulator.outputs["Deployment"], type=Deployment)
    assert msgspec.structs.replace(deployed, queue_prefix="") == DEFAULTS


@pytest.mark.parametrize(
    ("protocol", "advice"), [(1, "older kofn.*make deploy"), (99, "newer kofn.*upgrade")]
)
def test_a_stack_of_another_protocol_is_refused_at_once(stack, small, monkeypatch, protocol, advice):
    A, x, _ = small
    other = msgspec.structs.replace(stack._backend.deployment, protocol=protocol)
    monkeypatch.setattr("kofn.backends.aws.caller.backend.find_stack", lambda *_: (other, bucket, "none"))
    bucket = stack._store.name
    with kofn.aws() as cluster:
        assert "small" in cluster.names()
        M = cluster.open("small")
        for use in (lambda: cluster.encode(A), lambda: cluster.multiply("@small", x), lambda: M.T @ x):
            with pytest.raises(kofn.InputError, match=advice):
                use()


def test_a_worker_tells_an_older_client_to_upgrade(emulator):
    order = {"job": "old", "worker": 0, "deadline": 1e12, "reply": "inline", "task": "AAAA"}
    answer = emulator.client("lambda").invoke(FunctionName="Kofn-worker-0", Payload=json.dumps(order))
    assert "upgrade kofn here" in json.load(answer["Payload"])["errorMessage"]
