"""Matrices with a long x, which the paper's matrix lacks."""

from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np
import scipy.sparse as sp

from kofn._types import CSC, CSR
from kofn.formats.annotated.h5ad_elements import add_frame, marked
from kofn.formats.annotated.tables import Column, Table


def mesh(side: int = 100) -> CSC:
    """A 27-point stencil on a cubic grid, with random values."""
    line = sp.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(side, side), format="csr")
    A = sp.csc_array(sp.kron(sp.kron(line, line, format="csr"), line, format="csr").T)
    A.data = np.random.default_rng(0).standard_normal(A.nnz)
    return A


def graph(nodes: int = 1_000_000, edges: int = 15) -> CSC:
    """Each node links to ``edges`` others anywhere, and a tenth of the links go to a few popular nodes."""
    rng, count = np.random.default_rng(0), nodes * edges
    popular = rng.permutation(nodes)[(rng.zipf(1.5, count) - 1) % nodes]
    targets = np.where(rng.random(count) < 0.1, popular, rng.integers(nodes, size=count)).astype(np.int32)
    pointers = np.arange(0, count + 1, edges, dtype=np.int32)
    A = sp.csr_array((rng.random(count), targets, pointers), shape=(nodes, nodes)).tocsc()
    A.sum_duplicates()
    return A


def cells(rows: int = 250_000, genes: int = 20_000, each: int = 400) -> Iterator[CSR]:
    """Small counts of ``each`` genes in every cell, as chunks of rows.

    A cell has one gene of each family of neighbours: the marker of its type, or else any, some far more often
    than others. The 30 types grow steadily rarer, so the singular values fall without a wide gap.
    """
    rng, family = np.random.default_rng(0), genes // each
    markers, shares = rng.integers(family, size=(30, each)), 0.9 ** np.arange(30)
    for start in range(0, rows, 5000):
        shape = (min(5000, rows - start), each)
        types = rng.choice(len(shares), shape[0], p=shares / shares.sum())
        is_marker = rng.random(shape) < 0.2
        chosen = np.where(is_marker, markers[types], family * rng.random(shape) ** 3).astype(np.int32)
        columns = chosen + family * np.arange(each, dtype=np.int32)
        counts = (1 + rng.poisson(np.where(is_marker, 2.0, 0.7))).astype(np.float32)
        pointers = np.arange(0, counts.size + 1, each, dtype=np.int32)
        yield sp.csr_array((counts.ravel(), columns.ravel(), pointers), shape=(shape[0], genes))


def write_cells(
    path: Path, rows: int = 250_000, genes: int = 20_000, each: int = 400, compression: str | None = None
) -> Path:
    """``cells`` as the X of an h5ad file, written a chunk at a time.

    The cells have names and are of four samples, and a thirtieth of the genes are named as mitochondrial.
    """
    samples = Column("category", 4 * np.arange(rows) // rows, list("abcd"))
    obs = Table([f"cell-{i}" for i in range(rows)], {"sample": samples})
    var = Table([f"{'MT' if i < genes // 30 else 'gene'}-{i}" for i in range(genes)])
    with h5py.File(path, "w") as file:
        marked(file, "anndata", "0.1.0")
        add_frame(file, "obs", rows, lambda: iter([obs]), prunes=False)
        add_frame(file, "var", genes, lambda: iter([var]), prunes=False)
        X = file.create_group("X")
        X.attrs.update({"encoding-type": "csr_matrix", "encoding-version": "0.1.0", "shape": (rows, genes)})
        # As anndata writes them. scikit-learn refuses pointers that are wider than the indices.
        X["indptr"] = each * np.arange(rows + 1, dtype=np.int32 if rows * each < 2**31 else np.int64)
        data, indices = (
            X.create_dataset(name, (rows * each,), dtype, chunks=True, compression=compression)
            for name, dtype in (("data", np.float32), ("indices", np.int32))
        )
        stop = 0
        for chunk in cells(rows, genes, each):
            start, stop = stop, stop + chunk.nnz
            data[start:stop], indices[start:stop] = chunk.data, chunk.indices
    return path
