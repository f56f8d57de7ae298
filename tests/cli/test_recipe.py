"""scanpy's recipe in one command, with scanpy as the independent answer."""

from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from sklearn.neighbors import NearestNeighbors

import kofn
from benchmarks.scanpy_recipe import recipe
from kofn.backends.local import backend
from tests.single_cells import FLAGS, assert_same_analysis, cells, joined, scanpy, write
from tests.support import DATA, invoke, invoke_json, needs_data

pytestmark = [
    pytest.mark.usefixtures("inputs", "simulated_workers"),
    pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning", "ignore::DeprecationWarning"),
]


def samples(*parts):
    Path("samples").mkdir()
    for name, part in zip("abc", parts, strict=False):
        write(part, f"samples/{name}.h5ad")
    return dict(zip("abc", parts, strict=False))


def result(*arguments):
    done = invoke("pca", *arguments, "-o", "pca.h5ad")
    assert done.returncode == 0, done.stderr
    return anndata.read_h5ad("pca.h5ad"), done.stderr


def neighbours(scores):
    return NearestNeighbors(n_neighbors=15).fit(scores).kneighbors(return_distance=False)


@needs_data
@pytest.mark.parametrize("batch_key", [None, "sample"])
def test_real_cells_give_scanpys_answer(batch_key):
    flags = "-k 50 --min-genes 200 --min-cells 3 --max-mito 5 --normalize 1e4 --log1p --variable-genes 2000"
    by_batch = ["--batch-key", batch_key] if batch_key else []
    ours, _ = result(DATA / "pbmc", *flags.split(), *by_batch, "--scale", "--max-value", 10)
    whole = joined({path.stem: anndata.read_h5ad(path) for path in sorted((DATA / "pbmc").iterdir())})
    theirs = recipe(whole, 50, 2000, batch_key)
    assert_same_analysis(ours, theirs)
    pairs = zip(neighbours(ours.obsm["X_pca"]), neighbours(theirs.obsm["X_pca"]), strict=True)
    assert np.mean([len(set(one) & set(other)) for one, other in pairs]) >= 0.95 * 15


@pytest.mark.parametrize("more", [[], ["--name", "kept"], ["--hide", "x"], ["--hide", "values"]], ids=str)
def test_every_way_to_encode_gives_scanpys_answer(more, monkeypatch):
    monkeypatch.setattr(backend, "STRIPE_NNZ", 20_000)
    parts = samples(cells(150), cells(110, seed=1))
    flags, max_mito = [*FLAGS, "--batch-key", "sample", *more], 5
    if "values" in more:  # The rows that are left would tell of the values.
        assert "max_mito (--max-mito) cannot go with hide='values'" in invoke("pca", "samples", *flags).stderr
        flags, max_mito = [flag for flag in flags if flag not in ("--max-mito", "5")], 101
    ours, told = result("samples", *flags)
    theirs = recipe(joined(parts), 4, 40, "sample", 20, max_mito)
    assert_same_analysis(ours, theirs)
    for name in ("n_genes", "n_genes_by_counts", "total_counts", "pct_counts_mt"):
        np.testing.assert_allclose(ours.obs[name], theirs.obs[name], 1e-6)
    for name in ("n_cells", "means", "dispersions_norm", "highly_variable_nbatches"):
        np.testing.assert_allclose(ours.var[name][theirs.var_names], theirs.var[name], 1e-4, 1e-5)
    assert "dropped 6 of 260 cells, with fewer than 20 genes" in told
    assert "110 names of rows repeat" in told


def test_the_result_keeps_the_annotations_and_serves_scanpys_next_step():
    parts = samples(cells(150), cells(110, seed=1))
    ours, _ = result("samples", *FLAGS)
    whole = joined(parts)
    pd.testing.assert_frame_equal(ours.obs[list(whole.obs)], whole.obs.loc[ours.obs_names])
    assert list(ours.var["length"]) == list(parts["a"].var["length"][ours.var_names])
    assert ours.uns["pca"]["params"]["mask_var"] == "highly_variable" and "log1p" in ours.uns
    scanpy.pp.neighbors(ours)
    assert ours.obsp["distances"].shape == (ours.n_obs,) * 2


@pytest.mark.parametrize("suffix", [".h5ad", ".npz"])
def test_a_written_result_gives_the_input_its_own_scores_whatever_the_order_of_the_genes(suffix):
    write(data := cells(200), "cells.h5ad")
    assert invoke("pca", "cells.h5ad", *FLAGS, "-o", f"old{suffix}").returncode == 0
    p = kofn.read_pca(f"old{suffix}")
    write(data[:, ::-1], "new.h5ad")
    assert invoke_json("transform", f"old{suffix}", "new.h5ad", "-o", "scored.h5ad")["warnings"] == []
    new, kept = anndata.read_h5ad("scored.h5ad"), result("cells.h5ad", *FLAGS)[0].obs_names
    assert list(new.obs["donor"]) == list(data.obs["donor"])
    np.testing.assert_allclose(new[kept].obsm["X_pca"], p.scores, atol=1e-9)
    np.testing.assert_allclose(p.transform(data.X), new.obsm["X_pca"], atol=1e-9)

    write(data[:, :100], "fewer.h5ad")
    with pytest.warns(kofn.KofnWarning, match="they lack .* of the components' 40 genes"):
        p.transform("fewer.h5ad")
    with pytest.raises(kofn.InputError, match="have 7 columns"):
        p.transform(np.ones((2, 7)))


@pytest.mark.parametrize(("join", "theirs"), [("union", "outer"), ("intersection", "inner")])
def test_samples_whose_genes_differ_are_joined_on_request(join, theirs):
    parts = samples(cells(150)[:, :140], cells(110, seed=1)[:, np.r_[149:20:-1, :8]])
    assert "--join" in invoke("pca", "samples", *FLAGS).stderr
    ours, _ = result("samples", *FLAGS, "--join", join)
    assert_same_analysis(ours, recipe(joined(parts, theirs), 4, 40, min_genes=20))


def test_mitochondrial_genes_are_found_by_their_symbols_or_as_they_are_named():
    data = cells(200)
    expected = recipe(joined({"a": data}), 4, 40, min_genes=20).obs_names
    data.var["symbol"], data.var_names = data.var_names.str.lower(), [f"ENSG{i:04}" for i in range(150)]
    write(data, "symbols.h5ad")
    assert list(result("symbols.h5ad", *FLAGS)[0].obs_names) == list(expected)
    del data.var["symbol"]
    write(data, "ids.h5ad")
    assert "--mito-genes" in invoke("pca", "ids.h5ad", *FLAGS).stderr
    named = ",".join(data.var_names[:5])
    assert list(result("ids.h5ad", *FLAGS, "--mito-genes", named)[0].obs_names) == list(expected)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--min-genes 999", "leaves none of the 50 cells: they have from "),
        ("--min-cells 999", "leaves none of the 150 genes"),
        ("--variable-genes 9 --log1p --batch-key nothing", "annotations are: donor, "),
        ("--batch-key donor", "add that, or leave it out"),
        ("--max-value 10", "with --scale"),
        ("--variable-genes 9 --top-columns 9", "give one of them"),
    ],
)
def test_a_recipe_that_cannot_be_followed_says_why(flags, message):
    write(cells(50), "cells.h5ad")
    done = invoke("pca", "cells.h5ad", "-k", 2, *flags.split(), "-o", "pca.h5ad")
    assert done.returncode and message in done.stderr
    assert not Path("pca.h5ad").exists()


def logged(X, **obs):
    data = anndata.AnnData(sp.csr_matrix(np.log1p(X)), {name: pd.Categorical(it) for name, it in obs.items()})
    write(data, "logged.h5ad")
    return data


@pytest.mark.parametrize("case", ["a bin of one gene", "ties", "a batch of one cell", "missing batches"])
def test_variable_genes_at_the_edges(case, cluster):
    X, batches = cells(60).X.toarray().astype(float), None
    if case == "a bin of one gene":
        X[:, 9] = 40 * X[:, 9] + 100
    elif case == "ties":
        X[:, 75:] = X[:, :75]
    else:
        batches = ["a"] * 30 + ["b"] * 29 + ["c"]
        batches[20:] = batches[20:] if "one" in case else [None] * 15 + ["b"] * 25
    data, key = logged(X, **{"batch": batches} if batches else {}), batches and "batch"
    if case == "a batch of one cell":  # scanpy fails on it, and kofn leaves it out.
        data = data[:-1].copy()
    scanpy.pp.highly_variable_genes(data, n_top_genes=31, batch_key=key)
    M = cluster.encode("logged.h5ad", scheme="hedged", product="Ax")
    assert np.array_equal(kofn.variable_genes(M, 31, batch_key=key), data.var["highly_variable"])


@pytest.mark.parametrize("scheme", ["hedged", "min-weight"])
def test_zeros_are_clipped_where_a_mean_is_many_deviations_above_them(scheme, cluster):
    X = np.random.default_rng(0).poisson([30, 1, 0.05, 2, 0.3], (80, 5)).astype(float)
    X[3, 0] = 0
    p = kofn.pca(cluster.encode(X, scheme=scheme, product="gram"), 3, scale=True, max_value=2)
    theirs = scanpy.pp.pca(scanpy.pp.scale(X, max_value=2, copy=True), 3, dtype="f8")
    np.testing.assert_allclose(abs(p.scores), abs(theirs), atol=1e-6)
    np.testing.assert_allclose(p.transform(X), p.scores, atol=1e-9)
