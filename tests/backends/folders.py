"""Writing folders of labelled shards, and reading the public ones' expected values."""

import csv
import gzip
import io
import json
import warnings

import anndata
import numpy as np
import pandas as pd
import scipy.io
import scipy.sparse as sp

from tests.formats.test_parquet import table
from tests.support import DATA

LABELLED = DATA / "labelled"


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
