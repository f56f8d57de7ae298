"""The commands that look after matrices and runs, on this machine."""

import os
import pty
import re
import select
import shutil
import signal
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

import kofn
from kofn.cli.main import _MODULES
from kofn.cli.parser import SETTINGS, build_parser
from kofn.pipeline.model.settings import ARGUMENTS
from kofn.storage import keys
from tests.simulation import held_back, simulated_cluster
from tests.support import command, eventually, invoke, invoke_json, started

ASLEEP = [f"--slow={i}:600" for i in range(4)]


def blocks():
    return list(Path("store").rglob("worker-*"))


@pytest.mark.parametrize("name", _MODULES)
def test_each_help_has_examples_that_parse(name, capsys):
    with pytest.raises(SystemExit):
        build_parser().parse_args([name, "--help"])
    examples = capsys.readouterr().out.partition("examples:")[2].replace("\\\n", "").strip().splitlines()
    assert {build_parser().parse_args([*line.split()[1:], "--json"]).command for line in examples} == {name}


def test_a_mistyped_flag_gets_the_right_one_and_the_commands_own_help():
    done = invoke("plan", "A.mtx", "--straglers", 2)
    assert done.returncode == 2 and "(did you mean --stragglers?); see `kofn plan --help`" in done.stderr


def test_every_setting_has_a_flag():
    assert {*SETTINGS, "name", "product"} == {*ARGUMENTS, "shards"}


@pytest.mark.parametrize("settings", [[], ["--product", "both", "--scheme", "cyclic"], ["--privacy", 1]])
def test_plan_foretells_the_encoding_and_stores_nothing(inputs, settings):
    plan = invoke_json("plan", "A.mtx", *settings)
    assert not Path("store").exists()
    made = invoke_json("encode", "A.mtx", "--name", "a", *settings)
    for field in ("threshold", "weight", "worst_condition", "nnz", "shape"):
        assert plan[field] == made[field]
    assert plan["stored_bytes"] == pytest.approx(made["stored_bytes"], rel=0.1)
    if not settings:
        contiguous = invoke_json("encode", "A.mtx", "--name", "a", "--layout", "contiguous")
        dense = invoke_json(
            "encode", "A.mtx", "--name", "a", "--layout", "contiguous", "--scheme", "orthopoly"
        )
        found = [max(summary["block_nnz"]) for summary in (made, contiguous, dense)]
        assert list(plan["heaviest_block_nnz"].values()) == found
        assert 0 < plan["dollars"]["direct_product"] < plan["dollars"]["execution_product"] < 0.01


@pytest.mark.parametrize(("settings", "scheme"), [([], "hedged"), (["--privacy", 1], "min-weight")])
def test_a_plan_puts_this_machine_first_and_recommends_one_scheme(inputs, settings, scheme):
    text = invoke("plan", "A.mtx", *settings).stdout
    here, on_aws = text.split("On a default AWS stack")
    assert re.search("(?s)On this machine.*time of a product.*memory.*disk", here)
    assert re.findall(r"(\S+) suits", text) == [scheme] and "$" not in here
    assert "prices assumed" in on_aws and len(on_aws.splitlines()) <= 5


def test_plain_output_names_each_stage_once_and_no_condition_that_is_not_there(inputs):
    Path("parts").mkdir()
    for part in range(5):
        shutil.copy("A.mtx", f"parts/{part}.mtx")
    for settings in (["--scheme", "hedged"], ["--exact"], []):
        said = invoke("encode", "parts", "--name", "a", "--product", "both", *settings).stderr
        stages = [line for line in said.partition("Encoded")[0].splitlines() if not line.startswith(" ")]
        assert stages == ["reading", "designing the code", "encoding"]
        assert ("κ_worst" in said) == (not settings)


def test_a_hedged_matrix_is_warmed_and_gives_gram_on_other_workers(inputs, simulated_workers):
    A, _ = inputs
    x = np.arange(A.shape[1]) / 7
    np.save("v.npy", x)
    encoded = invoke("encode", "A.mtx", "--name", "a", "--scheme", "hedged", "--product", "gram")
    assert "Encoded @a for Ax" in encoded.stderr
    warmed = invoke_json("warm", "@a", "--workers", 2)
    assert (warmed["workers"], warmed["warnings"]) == (2, [])
    run = invoke_json("multiply", "@a", "v.npy", "--product", "gram", "--workers", 3, "--fail", "0,1")
    assert run["used"] == [2]
    assert np.allclose(run["y"], A.T @ (A @ x), rtol=1e-12, atol=0)


def test_ls_and_rm(inputs, simulated_workers):
    assert invoke_json("ls") == []
    invoke("multiply", "A.mtx", "x.txt")
    assert not blocks()
    for name in ("a", "ab"):
        invoke("encode", "A.mtx", "--name", name)
    assert re.search(r"@a +60 × 47 +564 +ATx +min-weight, 9 of 12", invoke("ls").stdout)
    assert invoke("rm", "a", "absent").returncode == 2
    assert invoke_json("rm", "@a") == {"removed": ["a"]}
    assert [matrix["name"] for matrix in invoke_json("ls")] == ["ab"]
    Path("store/matrices/ab/manifest").unlink()
    assert "kofn rm ab" in invoke("ls").stderr
    invoke("rm", "ab")
    assert not list(Path("store/matrices").iterdir())


@pytest.mark.parametrize("how", ["cancel", signal.SIGINT, signal.SIGTERM])
def test_a_run_is_seen_and_cancelled(inputs, how):
    with started("multiply", "A.mtx", "x.txt", *ASLEEP) as job:
        (run,) = eventually(lambda: invoke_json("status"))
        assert (run["state"], run["matrix"]) == ("running", "A.mtx")
        if how == "cancel":
            assert invoke_json("cancel", run["run"])["cancelled"]
        else:
            job.send_signal(how)
        assert job.wait(30) == (1 if how == "cancel" else 130)
        assert "cancelled" in job.stderr.read().splitlines()[-1]
    assert invoke_json("status", run["run"])["state"] == "cancelled"
    assert invoke_json("cancel", run["run"])["cancelled"] is False
    assert not blocks()


def test_a_failed_run_keeps_its_causes(inputs, simulated_workers):
    failure = invoke_json("multiply", "A.mtx", "x.txt", "--fail", "0,1,2", "--corrupt", 3)
    assert failure["error"] == "TooManyFailures"
    assert re.search(r"wrong +3: its result failed the check", invoke("status", failure["run"]).stdout)
    assert invoke("status", "absent").returncode == 2


def test_a_run_without_a_product_used_no_worker(inputs, simulated_workers):
    with (
        simulated_cluster("store") as cluster,
        held_back(cluster, 0, until_heard=[2, 3]),
        pytest.raises(kofn.TooManyFailures) as failure,
    ):
        cluster.multiply("A.mtx", "x.txt", workers=4, stragglers=1, fail=[0, 1])
    status = invoke_json("status", failure.value.run_id)
    assert (status["used"], status["unused"], status["dead"]) == ([], [2, 3], [0, 1])
    assert re.search("unused +2, 3", invoke("status", failure.value.run_id).stdout)


def test_old_runs_expire_and_nothing_else_does(inputs):
    old, recent = (Path("store/runs", keys.new_id(time.time() - days * 86_400)) for days in (8, 6))
    for folder in (old, recent, foreign := Path("store/runs/1-my-experiment")):
        folder.mkdir(parents=True)
    kofn.local("store").close()
    assert [folder.exists() for folder in (old, recent, foreign)] == [False, True, True]


def test_a_run_whose_caller_was_killed_does_not_run_for_ever(inputs, monkeypatch):
    with started("multiply", "A.mtx", "x.txt", *ASLEEP):
        eventually(lambda: invoke_json("status"))
    monkeypatch.setattr(time, "time", lambda now=time.time: now() + 3600)
    with kofn.local("store") as cluster:
        assert [report.state for report in cluster.runs()] == ["failed"]


def test_doctor(inputs):
    assert {finding["status"] for finding in invoke_json("doctor")} == {"ok"}
    broken = invoke("doctor", "--store", "A.mtx/store")
    assert (broken.returncode, "cannot write in A.mtx/store" in broken.stderr) == (1, True)


def on_a_terminal(*arguments, stop_at=()):
    """The exit code of a command that is interrupted once it has shown all of ``stop_at``, if any."""
    screen, terminal = pty.openpty()
    environment = os.environ | {"TERM": "xterm", "PYTHONUTF8": "1"}
    with started(*arguments, stderr=terminal, env=environment) as job:
        os.close(terminal)
        shown, deadline = b"", time.monotonic() + 60
        while not all(cell.encode() in shown for cell in stop_at):
            assert time.monotonic() < deadline, shown
            if select.select([screen], [], [], 1)[0]:
                shown += os.read(screen, 4096)
        if stop_at:
            job.terminate()
        with suppress(OSError):  # That is how a terminal reports its end.
            while select.select([screen], [], [], 60)[0] and os.read(screen, 4096):
                pass
        os.close(screen)
        return job.wait(30)


def test_a_terminal_gets_a_live_view_and_a_pipe_plain_lines(inputs):
    arguments = ["multiply", "A.mtx", "x.txt", "-o", "y.npy", "--fail", "0,1,2"]
    assert on_a_terminal(*arguments) == 0
    assert np.load("y.npy").shape == (47,)
    assert on_a_terminal(*arguments, "--slow=3:600", stop_at=("2✗", "3·", "4✓")) == 130
    assert "\x1b" not in command(*arguments).stderr
