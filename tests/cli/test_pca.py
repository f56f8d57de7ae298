"""``kofn pca``, from a file to a file."""

import csv
import re
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import kofn
from kofn.backends.local import backend
from kofn.formats import pca_files
from kofn.pipeline.model.injected_faults import InjectedFaults
from tests.support import counts, invoke, invoke_json, log_normalized, reference_pca

A = counts()
CELLS = ["=1+1", "SEPT2,x", *(f"cell {i}" for i in range(2, 300))]
GENES = [f"<b>gène{j}" for j in range(120)]
RECIPE = ["--normalize", "1e4", "--log1p", "-k", "4"]


def write_h5ad(path, X=A, cells=CELLS, genes=GENES):
    frames = (pd.DataFrame(index=pd.Index(names, dtype=object)) for names in (cells, genes))
    with anndata.settings.override(allow_write_nullable_strings=True):
        anndata.AnnData(sp.csr_matrix(X, dtype="f4"), *frames).write_h5ad(path)


@pytest.fixture
def cells(inputs):
    write_h5ad("cells.h5ad")
    before = Path("cells.h5ad").read_bytes()
    yield
    assert Path("cells.h5ad").read_bytes() == before


def test_anndata_opens_the_result_and_the_page_keeps_names_as_text(cells, simulated_workers):
    told = invoke_json(
        "pca", "cells.h5ad", *RECIPE, "--top-columns", 60, "-o", "pca.h5ad", "--plot", "pca.html"
    )
    found = anndata.read_h5ad("pca.h5ad")
    chosen = found.var["highly_variable"].to_numpy()
    theirs, scores = reference_pca(log_normalized(A)[:, chosen], 4)
    assert (list(found.obs_names), list(found.var_names), chosen.sum()) == (CELLS, GENES, 60)
    np.testing.assert_allclose(found.obsm["X_pca"], scores, atol=1e-4)
    np.testing.assert_allclose(found.varm["PCs"][chosen].T, theirs.components_, atol=1e-5)
    np.testing.assert_allclose(found.uns["pca"]["variance_ratio"], theirs.explained_variance_ratio_, 1e-5)
    assert (told["explained_variance"], told["warnings"]) == (list(found.uns["pca"]["variance"]), [])
    page = Path("pca.html").read_text()
    assert "&lt;b&gt;gène" in page and not re.search("<b>|http|src=", page)
    assert not list(Path("store").rglob("pieces"))


def test_a_stored_matrix_chosen_columns_and_the_other_formats(cells, monkeypatch, simulated_workers):
    monkeypatch.setattr(backend, "STRIPE_NNZ", 3000)  # The file is read in chunks, and the scores in ranges.
    Path("genes.txt").write_text("\n".join(GENES[40:9:-1]))
    Path("places.txt").write_text("\n".join(map(str, range(10, 41))))
    assert (
        invoke(
            "pca", "cells.h5ad", *RECIPE, "--name", "c", "--columns", "genes.txt", "-o", "pca.npz"
        ).returncode
        == 0
    )
    assert (
        invoke("pca", "@c", *RECIPE, "--columns", "places.txt", "--workers", "2", "-o", "pca.csv").returncode
        == 0
    )
    with np.load("pca.npz") as found, Path("pca.csv").open(newline="") as file:
        header, *rows = csv.reader(file)
        np.testing.assert_allclose(
            found["scores"], reference_pca(log_normalized(A)[:, 10:41], 4)[1], atol=1e-4
        )
        np.testing.assert_array_equal(np.array([row[1:] for row in rows], float), found["scores"])
        assert (list(found["row_labels"]), list(found["column_labels"])) == (CELLS, GENES)
    assert (header, [row[0] for row in rows]) == (
        ["label", "PC1", "PC2", "PC3", "PC4"],
        ["'=1+1", *CELLS[1:]],
    )


def test_a_forgotten_transpose_is_noticed_and_a_folder_keeps_its_names(inputs, simulated_workers):
    Path("parts").mkdir()
    for number, own in enumerate((slice(0, 100), slice(100, 300))):
        write_h5ad(f"parts/{number}.h5ad", A[own].T, GENES, CELLS[own])
    words = ["pca", "parts", "--shards", "columns", *RECIPE, "-o", "pca.h5ad"]
    for flags in ([], ["--transpose"]):
        done = invoke(*words, *flags)
        assert (done.returncode, "add --transpose" in done.stderr) == (0, not flags)
    found = anndata.read_h5ad("pca.h5ad")
    assert (list(found.obs_names), list(found.var_names)) == (CELLS, GENES)
    np.testing.assert_allclose(found.obsm["X_pca"], reference_pca(log_normalized(A), 4)[1], atol=1e-4)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["-o", "./cells.h5ad"], "alter the input"),
        (["-o", "pca.txt"], "must end in one of .h5ad"),
        (["--plot", "pca.png"], "must end in .html"),
        (["--columns", "absent.txt"], "cannot read the columns"),
        (["--columns", "x.txt"], "has no column named"),
        (["-k", "121"], "lower k"),
    ],
)
def test_refusals(cells, flags, words, simulated_workers):
    done = invoke("pca", "cells.h5ad", *flags)
    assert done.returncode == 2 and words in done.stderr


def test_a_failure_while_writing_leaves_the_old_file(cluster, tmp_path, monkeypatch):
    def failing(scores, labels):
        raise OSError(28, "No space left on device")

    (tmp_path / "pca.csv").write_text("old")
    p = kofn.pca(cluster.encode(A, scheme="hedged", product="Ax"), 2)
    monkeypatch.setattr(pca_files, "csv_lines", failing)
    with pytest.raises(kofn.StoreError, match="No space"):
        p.write(tmp_path / "pca.csv")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_on_the_stack_from_a_prefix_with_the_same_bits_under_kills(cells, emulator, stack):
    for number, own in enumerate((slice(0, 100), slice(100, 300))):
        write_h5ad("part.h5ad", A[own].T, GENES, CELLS[own])
        emulator.client("s3").upload_file("part.h5ad", emulator.bucket, f"inputs/pca/{number}.h5ad")
    where = [f"s3://{emulator.bucket}/inputs/pca/", "--shards", "columns", "--stack", emulator.stack_name]
    planned = invoke_json("plan", *where, *RECIPE[:3], "--transpose", "--workers", 3)
    one_product = planned["schemes"]["hedged"]["dollars"]["direct_product"]
    assert planned["shape"] == [300, 120]
    assert 3 * one_product < planned["pca"]["dollars"] < 0.05
    done = invoke("pca", *where, *RECIPE, "--transpose", "--workers", 3, "--name", "pca", "-o", "pca.h5ad")
    assert done.returncode == 0, done.stderr
    found = anndata.read_h5ad("pca.h5ad")
    assert (list(found.obs_names), list(found.var_names)) == (CELLS, GENES)
    np.testing.assert_allclose(found.obsm["X_pca"], reference_pca(log_normalized(A), 4)[1], atol=1e-4)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("kofn.backends.session.Session.faults", InjectedFaults(fail=[1]))
        np.testing.assert_array_equal(kofn.pca(stack.open("pca"), 4).scores, found.obsm["X_pca"])
    stack.remove("pca")
    with stack.encode("cells.h5ad", 3, scheme="hedged", transpose=True, log1p=True) as M:
        assert (list(M.labels(0)), list(M.labels(1))) == (GENES, CELLS)
        np.testing.assert_allclose(M.var(axis=1), np.log1p(A.toarray()).var(axis=0), rtol=1e-6)
