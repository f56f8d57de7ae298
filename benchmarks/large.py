"""Matrices with a long x, which the paper's matrix lacks."""

import numpy as np
import scipy.sparse as sp

from kofn._types import CSC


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
