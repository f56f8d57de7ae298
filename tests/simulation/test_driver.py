"""A PCA as one execution: its answer, its bits under every fault of the driver, and what it leaves."""

import io
import json
import re
from functools import cache, partial
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

import anndata
import numpy as np
import pandas as pd
import pytest

import kofn
from kofn.backends.aws import capacity, large_files
from kofn.backends.aws.caller import uploads
from kofn.linalg import scatter
from kofn.pipeline.model.pca_options import PcaOptions
from tests.simulation import simulated_cluster
from tests.simulation.cloud import Cloud
from tests.simulation.network import delay, kill
from tests.single_cells import cells, write

FILTERS = {"min_genes": 20, "min_cells": 3, "max_mito": 5, "normalize": 1e4, "log1p": True}
OPTIONS = {"k": 3, "variable_genes": 40, "batch_key": "sample", "scale": True, "max_value": 10}
RECIPE = {"matrix": "s3://bucket/inputs/cells/", "workers": 4, **FILTERS, "pca": OPTIONS}
ALL_GENES = {
    "matrix": "s3://bucket/inputs/cells/",
    "workers": 4,
    "log1p": True,
    "pca": {"k": 2, "tolerance": 0.1},
}


@cache
def samples():
    with TemporaryDirectory() as folder:
        for name, seed in (("a", 0), ("b", 1)):
            write(cells(60, seed), Path(folder, f"{name}.h5ad"))
        return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def filled(cloud):
    for name, content in samples().items():
        cloud.write(f"inputs/cells/{name}", content)
    return cloud


@pytest.fixture
def cloud(cloud):
    return filled(cloud)


@pytest.fixture(autouse=True)
def small_parts(monkeypatch):
    """The matrix has a few stripes, the result has many pages, and more than 100 columns take Lanczos."""
    monkeypatch.setattr(capacity, "most_nnz", lambda stack, code: 3500)
    monkeypatch.setattr(large_files, "PAGE", 1 << 15)
    monkeypatch.setattr(large_files, "LEAST_PART", 1 << 14)
    monkeypatch.setattr(scatter, "FEW_COLUMNS", 100)


def result(cloud, execution):
    """The bytes of a finished execution's file."""
    assert execution.wait().status == "SUCCEEDED", (execution.error, execution.cause)
    return cloud.objects[execution.output["result"].removeprefix("s3://bucket/")]


def leftovers(cloud):
    cloud.service.sleep(1000)
    kept = r"inputs/|codes/|matrices/kept/|runs/[^/]+/(start|outcome|plan|parts/\d+)$|tasks/.*/closed$"
    return [key for key in cloud.keys("") if not re.match(kept, key)]


def on_one_machine(folder, given):
    for name, content in samples().items():
        (folder / name).write_bytes(content)
    settings, options = (
        {name: it for name, it in given.items() if name not in ("matrix", "pca")},
        {**given["pca"]},
    )
    with simulated_cluster() as cluster:
        M = cluster.encode(folder, **PcaOptions(**options).encoding_settings(settings))
        if count := options.pop("variable_genes", None):
            options["columns"] = kofn.variable_genes(M, count, batch_key=options.pop("batch_key", None))
        if count := options.pop("top_columns", None):
            options["columns"] = kofn.top_columns(M, count)
        kofn.pca(M, **options).write(folder / "pca.h5ad")
    return anndata.read_h5ad(folder / "pca.h5ad")


@pytest.mark.parametrize(
    "given",
    [
        RECIPE,
        RECIPE | {"name": "kept"},
        RECIPE | {"workers": 9, "hide": "values", "max_mito": None},
        RECIPE | {"scheme": "min-weight", "pca": {"k": 3, "top_columns": 30, "scale": True, "max_value": 3}},
        ALL_GENES | {"pca": {"k": 3, "center": False, "seed": 5}},
        ALL_GENES | {"pca": {"k": 2, "columns": ["gene011", "gene050", "MT-1"]}},
    ],
    ids=["recipe", "named", "hidden", "coded", "uncentred", "columns"],
)
def test_an_execution_gives_the_result_of_one_machine(given, tmp_path):
    with filled(Cloud(lambda_workers=9, parties=(0, 1, 2) * 3)) as cloud:
        ours = anndata.read_h5ad(io.BytesIO(result(cloud, cloud.start(given, "job"))))
        assert leftovers(cloud) == ["runs/job/pca.h5ad"]
        assert bool(cloud.keys("matrices/kept/manifest")) == ("name" in given)
    theirs = on_one_machine(tmp_path, given)
    np.testing.assert_allclose(ours.obsm["X_pca"], theirs.obsm["X_pca"], atol=1e-6)
    pd.testing.assert_frame_equal(ours.obs, theirs.obs)
    pd.testing.assert_frame_equal(ours.var, theirs.var, atol=1e-5)


def test_a_caller_starts_one_and_another_follows_and_fetches_it(cloud, tmp_path):
    class Watching(kofn.Progress):
        def passed(self, *numbers):
            seen.append(numbers)

    write(cells(80), tmp_path / "cells.h5ad")
    first, seen = cloud.cluster(), []
    M = first.encode(tmp_path / "cells.h5ad", 4, name="kept", scheme="hedged", product="Ax", log1p=True)
    with cloud.before("Invoke Kofn-worker", delay(1)):
        run = first.start_pca("@kept", {"k": 3})
        assert first.status(run).pca.stage == "reading"
        report = cloud.cluster(Watching()).fetch(run, tmp_path / "pca.npz")
    assert np.array_equal(np.load(tmp_path / "pca.npz")["scores"], kofn.pca(M, 3).scores)
    assert len(set(seen)) > 3 and seen == sorted(seen) and seen[-1] == (report.pca.passes, 3, 3)

    run = first.start_pca(tmp_path / "cells.h5ad", {"k": 2, "variable_genes": 30}, **FILTERS)
    assert "dropped 3 of 80 cells" in " ".join(first.fetch(run, tmp_path / "pca.h5ad").notes)
    assert kofn.read_pca(tmp_path / "pca.h5ad").columns.sum() == 30
    with pytest.raises(kofn.InputError, match="is no PCA"):
        first.fetch(M.multiply(np.ones(150)).id, tmp_path / "other.h5ad")


STEPS = "driver (PutObject (?!runs/job/start|tasks/)|Invoke Kofn-worker-0|CompleteMultipart)"
"""Every write of the driver that another invocation can read, and every pass."""
DRIVE = {"job": "job", "drive": True}


def undisturbed(given):
    """The file of a calm execution, its driver's steps, and the bucket as the driver found it."""
    encoded = {}
    with filled(Cloud()) as cloud, cloud.before(STEPS) as steps:
        cloud.before("driver", lambda request: encoded.update(cloud.objects), times=1)
        return result(cloud, cloud.start(given, "job")), len(steps.hits), encoded


def double(cloud, step, request):
    cloud.driver.start(cloud.driver.events[-1])
    request.machine.sleep([0, 0.05, 0.2, 30][step % 4])  # The twin keeps up, or overtakes it.


@pytest.mark.parametrize("given", [RECIPE, ALL_GENES], ids=["recipe", "all genes"])
def test_a_driver_that_is_killed_or_runs_twice_at_any_step_gives_the_same_bits(given):
    calm, steps, encoded = undisturbed(given)
    for step, is_killed in product(range(steps), (True, False)):
        with Cloud(seed=step) as cloud:
            for key, content in encoded.items():
                cloud.write(key, content)
            if is_killed:
                fault = cloud.after(STEPS, kill, times=1, skip=step)
            else:
                fault = cloud.before(STEPS, partial(double, cloud, step), times=1, skip=step)
            assert result(cloud, cloud.start(DRIVE, "job")) == calm, (step, is_killed)
            assert fault.hits and leftovers(cloud) == ["runs/job/pca.h5ad"], (step, is_killed)


def test_a_driver_hands_back_before_its_time_is_up_and_repeats_no_pass():
    calm, _, _ = undisturbed(ALL_GENES)
    with (
        filled(Cloud(driver_seconds=8)) as cloud,
        cloud.before("driver PutObject .*/passes/", delay(3)) as passes,
    ):
        assert result(cloud, execution := cloud.start(ALL_GENES, "job")) == calm
        assert len(passes.hits) == execution.output["pca"]["passes"]
        assert sum("part" not in event for event in cloud.driver.events) >= 3
        assert not any(request.machine.is_dead for request in passes.hits)


@pytest.mark.parametrize("given", [RECIPE, ALL_GENES], ids=["recipe", "all genes"])
def test_slow_dead_and_lying_workers_change_no_score(given, cloud):
    faults = {"slow": {"0": 200}, "fail": [1], "corrupt": [2], "workers": 6}
    calm, ours = (
        anndata.read_h5ad(io.BytesIO(result(cloud, cloud.start(own, name))))
        for own, name in ((given, "calm"), (given | faults, "job"))
    )
    assert np.array_equal(ours.obsm["X_pca"], calm.obsm["X_pca"])


def test_stopping_it_at_any_stage_ends_all_work_within_a_pass_and_leaves_nothing():
    writes = "(encoder|driver) (PutObject|CompleteMultipartUpload)"
    with filled(Cloud()) as cloud, cloud.before(writes) as calm:
        result(cloud, cloud.start(RECIPE, "job"))
    for step in range(1, len(calm.hits) - 1, 13):
        with filled(Cloud(seed=step)) as cloud:
            stack, execution = cloud.cluster(), cloud.start(RECIPE, "job")

            def stop(request, stack=stack, execution=execution, step=step):
                execution.stop() if step % 2 else stack.cancel("job")
                request.machine.sleep(1)

            with cloud.before(writes, stop, times=1, skip=step) as stopped:
                cloud.service.wait_until(lambda stopped=stopped: stopped.hits)
            with cloud.before("Invoke Kofn-worker-0") as passes:
                assert leftovers(cloud) == [], step
            assert (stack.status("job").state, len(passes.hits) <= 1) == ("cancelled", True)
            assert execution.status == "ABORTED" or execution.error == "Cancelled"


def test_a_driver_that_keeps_dying_fails_the_execution_and_leaves_nothing(cloud):
    with cloud.before("driver Invoke", kill):
        execution = cloud.start(RECIPE, "job").wait()
    assert "A function crashed" in execution.cause and leftovers(cloud) == []


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"pca": {"kk": 3}}, 'The fields of "pca" are k, center'),
        ({"pca": {"k": 0}}, "k must be a whole number"),
        ({"pca": {"max_value": 10}}, "with scale"),
        ({"pca": {"top_columns": 5, "variable_genes": 5}}, "give one of them"),
        ({"pca": {"k": 500}}, "lower k"),
        ({"pca": {"k": 10, "variable_genes": 3}}, "lower k"),
        ({"matrix": "s3://bucket/inputs/cells/a.h5ad", "pca": {"k": 500}}, "lower k"),
        ({"pca": {"k": 1, "columns": [True, False, True]}}, "as a mask, columns must have"),
        ({"pca": {"k": 1, "columns": ["nothing"]}}, "no column named 'nothing'"),
        ({"pca": {"k": 1, "columns": "s3://bucket/inputs/genes.txt"}}, "does not exist"),
        ({"name": "kept", "pca": OPTIONS | {"batch_key": "nothing"}}, "the rows' annotations are"),
        ({"vector": "s3://bucket/inputs/x.txt"}, 'leave out "vector"'),
    ],
    ids=lambda value: json.dumps(value)[:40],
)
def test_a_bad_option_fails_it_before_any_encoding(changes, cause, cloud):
    with cloud.before("PutObject .*/pieces") as encoded:
        execution = cloud.start(RECIPE | changes, "job").wait()
    assert (execution.status, encoded.hits, leftovers(cloud)) == ("FAILED", [], [])
    assert cause in execution.cause


@pytest.mark.parametrize(
    "columns",
    [
        pd.Series([1, 1, 1, 0, 0, 0], index=list("654321")),
        pd.Series([True, True, False, False, False, False], index=list("654321")),
        np.arange(6) % 2 == 0,
        range(1, 5),
        ["1", "2", "3", "4"],
    ],
    ids=["zeros and ones by label", "truth by label", "mask", "indices", "labels that are digits"],
)
def test_an_execution_uses_the_columns_that_one_machine_would(columns, cloud, tmp_path, monkeypatch):
    monkeypatch.setattr(uploads, "_MOST_LISTED", 3)
    stack, A = cloud.cluster(), pd.DataFrame(np.random.default_rng(0).random((9, 6)), columns=list("123456"))
    M = stack.encode(A, 4, name="kept", scheme="hedged", product="Ax")
    stack.fetch(stack.start_pca("@kept", {"k": 1, "columns": columns, "seed": 2**63}), tmp_path / "pca.h5ad")
    assert np.array_equal(
        kofn.read_pca(tmp_path / "pca.h5ad").columns, kofn.pca(M, 1, columns=columns).columns
    )


def test_a_driver_whose_replay_takes_most_of_its_time_still_gets_on():
    A = np.random.default_rng(0).standard_normal((40, 8)) * [1e7, *[1] * 7]  # Its Gram matrix will not do.
    with Cloud(driver_seconds=20) as cloud:
        cloud.cluster().encode(A, 4, name="kept", scheme="hedged", product="Ax")
        with (
            cloud.before("driver GetObject .*/passes/", delay(2.2)),
            cloud.before("driver PutObject .*/passes/gram") as checks,
        ):
            execution = cloud.start({"matrix": "@kept", "pca": {"k": 2}}, "job")
            cloud.service.sleep(300)
    assert (execution.status, len(checks.hits)) == ("SUCCEEDED", 1) and len(cloud.driver.events) > 1


def test_a_caller_that_is_interrupted_as_it_starts_one_stops_it(cloud):
    def interrupt(request):
        raise KeyboardInterrupt

    stack = cloud.cluster()
    with cloud.after("StartExecution", interrupt), pytest.raises(KeyboardInterrupt):
        stack.start_pca("s3://bucket/inputs/cells/", {"k": 2})
    assert leftovers(cloud) == [] and [run.state for run in stack.runs()] == ["cancelled"]
