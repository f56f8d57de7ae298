"""The PCA as an execution of the synthesized state machine, under the synthesized roles."""

import json
import threading

import anndata
import msgspec
import numpy as np
import pandas as pd

from tests.single_cells import FLAGS, cells, write
from tests.stack import faults
from tests.stack.driving import deployment, keys_under, put
from tests.support import DATA, eventually, invoke, invoke_json, needs_data

FILTERS = {"min_genes": 200, "min_cells": 3, "max_mito": 5, "normalize": 1e4, "log1p": True}
OPTIONS = {"k": 50, "variable_genes": 2000, "batch_key": "sample", "scale": True, "max_value": 10}


def leftovers(emulator):
    folders = ("scratch/", "uploads/", "parts/pca-", "replies/pca-", "tasks/pca-")
    return {key for folder in folders for key in keys_under(emulator, folder) if not key.endswith("/closed")}


@needs_data
def test_json_alone_takes_real_cells_to_the_result_of_the_command(emulator, tmp_path, simulated_workers):
    for path in (DATA / "pbmc").iterdir():
        emulator.client("s3").upload_file(str(path), emulator.bucket, f"inputs/pbmc/{path.name}")
    driver, before = emulator.function("driver"), leftovers(emulator)
    # The driver believes that its time is always up, and so does one step in each invocation.
    hurried = {"KOFN_STACK": msgspec.json.encode(deployment(emulator, driver_seconds=0)).decode()}
    given = {"matrix": f"s3://{emulator.bucket}/inputs/pbmc/", **FILTERS, "pca": OPTIONS}
    with (
        emulator.functions.changed(driver.name, environment=driver.environment | hurried),
        faults.on_request(emulator, "GET .*/parts/.*/sums/", lambda request: None) as added,
    ):
        ended = emulator.wait(execution := emulator.start(given, name="pbmc"), seconds=300)
    assert ended["status"] == "SUCCEEDED", (ended.get("error"), ended.get("cause"))
    output = json.loads(ended["output"])
    assert output["result"] == f"s3://{emulator.bucket}/runs/pbmc/pca.h5ad" and output["pca"]["passes"] == 2
    history = emulator.client("stepfunctions").get_execution_history(executionArn=execution)["events"]
    assert sum(event.get("stateEnteredEventDetails", {}).get("name") == "Drive" for event in history) >= 3
    assert added and leftovers(emulator) <= before

    flags = [
        f"--{name}={value}".replace("_", "-").removesuffix("=True")
        for name, value in (FILTERS | OPTIONS).items()
    ]
    flags.remove("--k=50")
    assert invoke("pca", DATA / "pbmc", *flags, "-o", tmp_path / "here.h5ad").returncode == 0
    assert invoke("fetch", "pbmc", "--stack", "Kofn", "-o", tmp_path / "there.h5ad").returncode == 0
    here, there = (anndata.read_h5ad(tmp_path / name) for name in ("here.h5ad", "there.h5ad"))
    np.testing.assert_allclose(there.obsm["X_pca"], here.obsm["X_pca"], atol=1e-8)
    pd.testing.assert_frame_equal(there.obs, here.obs)
    pd.testing.assert_frame_equal(there.var, here.var)


def test_one_from_the_console_is_known_before_it_has_a_record(emulator, tmp_path):
    np.save(file := tmp_path / "A.npy", [[0, 0], [3, 4], [6, 8]])
    given = {"matrix": put(emulator, file.name, file.read_bytes()), "workers": 2, "pca": {"k": 1}}
    on_stack, asked = ["--stack", "Kofn"], threading.Event()
    with faults.on_request(emulator, "PUT .*/runs/early/start", lambda request: asked.wait(60) and None):
        emulator.start(given, name="early")
        try:
            status = invoke_json("status", "early", *on_stack)
            assert (status["state"], status["matrix"]) == ("running", given["matrix"])
            assert invoke("report", "early", "-o", tmp_path / "run.html", *on_stack).returncode == 0
            assert "there is no run 'erly'" in invoke("status", "erly", *on_stack).stderr
        finally:
            asked.set()
        assert invoke("fetch", "early", "-o", tmp_path / "pca.npz", *on_stack).returncode == 0
    np.testing.assert_allclose(abs(np.load(tmp_path / "pca.npz")["scores"][:, 0]), [5, 0, 5], atol=1e-9)


def test_a_detached_pca_can_be_watched_and_is_cleaned_up_when_the_console_stops_it(emulator, tmp_path):
    write(cells(100), tmp_path / "cells.h5ad")
    before, on_stack, stopped = leftovers(emulator), ["--stack", "Kofn"], threading.Event()
    with faults.on_request(
        emulator, r"worker-\d/invocations", lambda request: stopped.wait(60) and None
    ) as held:
        run = invoke(
            "pca", tmp_path / "cells.h5ad", *FLAGS, "--workers", 3, "--detach", *on_stack
        ).stdout.strip()
        eventually(lambda: held)
        assert "finding components" in invoke("status", run, *on_stack).stdout
        assert invoke("report", run, "-o", tmp_path / "run.html", *on_stack).returncode == 0
        arn = f"{emulator.machine_arn.replace(':stateMachine:', ':execution:')}:{run}"
        emulator.client("stepfunctions").stop_execution(executionArn=arn)
        eventually(lambda: f"runs/{run}/outcome" in keys_under(emulator, f"runs/{run}/"))
        stopped.set()
    eventually(lambda: not emulator.conditions._running and leftovers(emulator) <= before)
    assert invoke_json("status", run, *on_stack)["state"] == "cancelled"
    assert "was stopped" in invoke("fetch", run, "-o", tmp_path / "pca.h5ad", *on_stack).stderr
