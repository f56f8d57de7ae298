"""Small AnnData objects, and the comparison of an analysis with scanpy's."""

import os

import anndata
import numpy as np
import pandas as pd
import scipy.sparse as sp

os.environ["NUMBA_DISABLE_JIT"] = "1"  # Compiling would take far longer than the tests' small inputs.
import scanpy

__all__ = ["FLAGS", "assert_same_analysis", "cells", "joined", "scanpy", "write"]

_RECIPE = "--min-genes 20 --min-cells 3 --max-mito 5 --normalize 1e4 --log1p --variable-genes 40"
FLAGS = ["-k", "4", *_RECIPE.split(), "--scale", "--max-value", "10"]


def cells(rows, seed=0):
    """Cells of five types with annotations of every kind. Three have few genes, and one gene has no cell."""
    levels = np.where(np.random.default_rng(9).random((5, 150)) < 0.15, 4.0, 0.4)
    levels[:, :5], rng = 0.9, np.random.default_rng(seed)
    X = rng.poisson(levels[rng.integers(5, size=rows)]).astype("f4")
    X[:3, 12:], X[:, 30] = 0, 0
    obs = {
        "donor": pd.Categorical(rng.choice(["zoë", "al"], rows), ["zoë", "al"], ordered=True),
        "age": rng.integers(99, size=rows, dtype="i2"),
        "score": rng.random(rows, dtype="f4"),
        "is_sorted": rng.random(rows) < 0.5,
        "visits": pd.array([*rng.integers(9, size=rows - 9), *[None] * 9], "Int64"),
    }
    genes = [f"MT-{j}" if j < 5 else f"gene{j:03}" for j in range(150)]
    var = pd.DataFrame({"length": np.arange(150)}, genes)
    return anndata.AnnData(sp.csr_matrix(X), pd.DataFrame(obs, [f"AAAC{i}" for i in range(rows)]), var)


def write(data, path):
    with anndata.settings.override(allow_write_nullable_strings=True):
        data.copy().write_h5ad(path)


def joined(samples, join="inner"):
    """Join samples as anndata does. X is dense, since uncompiled scanpy cannot normalise a sparse one."""
    whole = anndata.concat(samples, label="sample", join=join)
    whole.obs_names_make_unique()
    whole.X = whole.X.toarray()
    return whole


def assert_same_analysis(ours, theirs):
    assert list(ours.obs_names) == list(theirs.obs_names)
    assert set(ours.var_names[ours.var["highly_variable"]]) == set(theirs.var_names)
    np.testing.assert_allclose(ours.uns["pca"]["variance"], theirs.uns["pca"]["variance"], 1e-4)
    for one, other in zip(ours.obsm["X_pca"].T[:10], theirs.obsm["X_pca"].T, strict=False):
        assert abs(np.corrcoef(one, other)[0, 1]) > 0.999
