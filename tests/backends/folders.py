"""Writing folders of labelled shards, and reading the public ones' expected values."""

import csv
import gzip
import io
import json
import warnings

import anndata
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp

import kofn
from tests.backends.shards import dense
from tests.formats.test_parquet import table
from tests.support import DATA

LABELLED = DATA / "labelled"
V3 = "matrix.mtx.gz", "features.tsv.gz", "barcodes.tsv.gz"


ATLAS = DATA / "atlas"
ADVISED = {  # The options that a warning has to name, where an input is read as documented.
    "cite_seq.h5": {"drop": "Antibody Capture"},
    "cite_seq_folder": {"drop": "Antibody Capture"},
    "lognormalised.h5ad": {"variable": "raw/X"},
    "counts_with_length.tsv": {"drop": "Length"},
    "numeric_gene_ids.tsv": {"index_column": True},
    "htseq_merged.tsv": {"drop": "__no_feature,__ambiguous,__alignment_not_unique"},
}


def atlas_cases():
    if not ATLAS.exists():
        return []
    with (ATLAS / "expected.tsv").open() as file:
        return list(csv.DictReader(file, delimiter="\t"))


def assert_outcome(encode, path, case):
    """``encode`` takes a path and the options of ``Cluster.encode``."""
    options = dict(option.split("=") for option in case["options"].split())
    settings = (
        {"normalize": float(options.pop("normalize")), "log1p": bool(options.pop("log1p"))}
        if "log1p" in options
        else {}
    )
    if case["outcome"] == "read or refuse":
        with pytest.raises(kofn.InputError, match="write_h5ad"):
            encode(path)
        return
    for name, value in ADVISED.get(case["file"], {}).items():
        assert case["outcome"] == "read or warn"
        with pytest.warns(
            kofn.KofnWarning, match=f"option {name} .* to '?{'yes' if value is True else value}"
        ):
            encode(path, matrix_options=options, **settings)
        options[name] = value
    with warnings.catch_warnings(action="error", category=kofn.KofnWarning):
        M = encode(path, matrix_options=options, **settings)
    np.testing.assert_allclose(dense(M), json.loads(case["dense"]), atol=1e-5)
    for axis, names in enumerate((case["row_labels"], case["column_labels"])):
        assert (
            (list(M.labels(axis)) == list(map(str, json.loads(names)))) if names else M.labels(axis) is None
        )


def public_folders():
    if not LABELLED.exists():
        return []
    with (LABELLED / "expected.tsv").open() as file:
        return [row for row in csv.DictReader(file, delimiter="\t") if row["through"] == "encode"]


def frame(rows, genes=6, first=0):
    """Cells by genes, with the genes in an order that depends on the first cell."""
    rng = np.random.default_rng(first)
    values = rng.integers(1, 9, (rows, genes)) * (rng.random((rows, genes)) < 0.7)
    cells = [f"cell{first + i}" for i in range(rows)]
    return pd.DataFrame(values.astype(float), cells, [f"gene{j}" for j in rng.permutation(genes)])


def write(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    content = content.encode() if isinstance(content, str) else content
    path.write_bytes(gzip.compress(content) if path.suffix == ".gz" else content)
    return path


def write_h5ad(path, cells, layout=sp.csr_matrix):
    path.parent.mkdir(parents=True, exist_ok=True)
    obs, var = (pd.DataFrame(index=pd.Index(list(names), dtype=object)) for names in cells.axes)
    with warnings.catch_warnings(action="ignore"), pd.option_context("future.infer_string", False):
        anndata.AnnData(layout(cells.to_numpy()), obs, var).write_h5ad(path)
    return path


def write_counts(folder, cells, matrix, genes, barcodes):
    """As kb does if the barcodes are in a .txt file, and otherwise as Cell Ranger does."""
    values = cells.to_numpy() if barcodes.endswith(".txt") else cells.to_numpy().T
    scipy.io.mmwrite(buffer := io.BytesIO(), sp.coo_array(values))
    write(folder / matrix, buffer.getvalue())
    write(folder / genes, "".join(f"{gene}\tsymbol\n" for gene in cells.columns))
    write(folder / barcodes, "".join(f"{cell}\n" for cell in cells.index))


def parquet(**columns):
    return table({name: np.array(values) for name, values in columns.items()})


def write_log(folder, *commits, protocol=None, settings=None):
    start = [{"protocol": protocol or {"minReaderVersion": 1}}, {"metaData": {"configuration": settings}}]
    for version, actions in enumerate([start, *commits]):
        write(folder / f"_delta_log/{version:020}.json", "\n".join(map(json.dumps, actions)))
