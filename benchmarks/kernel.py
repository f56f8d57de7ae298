"""Whole products on the three large matrices, beside scipy on one core and MKL on all. Part of ``speed``."""

import importlib
import os
import sys
import tempfile
import time
from collections.abc import Callable, Container, Iterator, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import psutil
import scipy.sparse as sp

import kofn
from benchmarks.common import medians, seconds, table
from benchmarks.figures import Figure, milliseconds, ratio
from benchmarks.large import cells, graph, mesh
from kofn._types import CSR, Array
from kofn.kernels import dense

WIDTHS = (1, 2, 8, 20, 64)
TARGETS = {"cells": {1: 0.6, 20: 0.35}, "graph": {1: 1.1, 20: 0.55}, "mesh": {1: 1.25, 20: 1.0}}
GRAM_TARGETS = {1: 0.55, 20: 0.3}


def matrices(quick: bool, names: Container[str] = TARGETS) -> Iterator[tuple[str, CSR]]:
    """Each in doubles and by rows, which is scipy's best form for ``A @ X``."""
    if "cells" in names:
        yield "cells", sp.vstack(list(cells(500 if quick else 250_000)), format="csr").astype(float)
    for name, make in (("graph", graph), ("mesh", mesh)):
        if name in names and not quick:
            yield name, make().tocsr()


def mkl_seconds(A: Any, X: Array, repeats: int) -> float | None:
    """MKL's time with A by rows or by columns and X in C or Fortran order, whichever is fastest."""
    for library in Path(sys.prefix, "lib").glob("libmkl_rt.so*"):
        os.environ.setdefault("MKL_RT", str(library))
    with suppress(ImportError):
        multiply = importlib.import_module("sparse_dot_mkl").dot_product_mkl
        orders = [X] if X.ndim == 1 else [X, np.asfortranarray(X)]
        products = [partial(multiply, B, V) for B in A for V in orders]
        products[0]()
        (best,) = medians([min(products, key=seconds)], repeats)
        time.sleep(0.3)  # Its threads spin for a while.
        return best
    return None


def bandwidth(quick: bool) -> str:
    """How fast memory is read, by one core and by all."""
    x = np.ones(1 << (20 if quick else 26))
    one, every = medians([x.max, partial(dense.by_rows, lambda rows: x[rows].max(), x)], 9)
    return f"a core reads {x.nbytes / one / 1e9:.1f} GB/s, and all {x.nbytes / every / 1e9:.1f}"


def private_bytes() -> int:
    """The memory that this process's descendants share with nobody."""
    return sum(child.memory_full_info().uss for child in psutil.Process().children(recursive=True))


def on_both_kernels(stack: ExitStack, A: CSR, scheme: str, product: str) -> list[kofn.CodedMatrix]:
    """One encoding, opened by workers with the usual kernel and by workers with scipy's."""
    store = stack.enter_context(tempfile.TemporaryDirectory())
    opened: list[kofn.CodedMatrix] = []
    for kernel in (kofn.kernel(), "scipy"):
        with mock.patch.dict(os.environ, KOFN_KERNEL=kernel):
            cluster = stack.enter_context(kofn.local(store))
            cluster.multiply(np.eye(12), np.ones(12), scheme="uncoded")  # The workers start, and inherit it.
        opened.append(
            cluster.open("A") if opened else cluster.encode(A, name="A", scheme=scheme, product=product)
        )
    return opened


def vectors(length: int, width: int) -> Array:
    return np.random.default_rng(0).standard_normal((length, width) if width > 1 else length)


def compared(products: list[Callable[[Array], object]], X: Array) -> list[float]:
    """The median time of each when warm. Both of kofn's follow scipy's, which leaves the caches cold."""
    ours, fallback, theirs = (partial(product, X) for product in products)
    first, plain, second, _ = medians([ours, theirs, fallback, theirs], 21 if X.ndim == 1 else 3)
    return [first, second, plain]


def row(name: str, width: int, times: list[float], mkl: float | None) -> list[object]:
    ours, fallback, theirs = times
    shares = [f"{each / theirs:.2f}" if each else "" for each in (ours, fallback, mkl)]
    return [name, width, milliseconds(theirs), *shares]


def hedged(name: str, A: CSR, rows: list[list[object]], widths: Sequence[int]) -> Iterator[Figure]:
    layouts = [A, A.tocsc()]
    with ExitStack() as stack:
        M, fallback = on_both_kernels(stack, A, "hedged", "both")
        if name == "cells":
            before = private_bytes()
            for _ in range(20):
                M @ vectors(A.shape[1], 1)
            held = private_bytes() - before
            yield Figure("Workers' bytes a nonzero, cells", held / A.nnz, "≤ 4.5", f"{held / 1e6:,.0f} MB")
        for width in widths:
            X = vectors(A.shape[1], width)
            times = compared([M.dot, fallback.dot, A.dot], X)
            rows.append(
                row(f"{name}, `M @ X`", width, times, mkl_seconds(layouts, X, 11 if width == 1 else 3))
            )
            if width in TARGETS[name]:
                yield ratio(
                    f"Hedged ÷ scipy, {name}, width {width}", times[0], times[2], f"≤ {TARGETS[name][width]}"
                )
        for width in (1, 20):
            X = vectors(A.shape[0], width)
            times = compared([M.T.dot, fallback.T.dot, A.T.dot], X)
            rows.append(row(f"{name}, `M.T @ X`", width, times, mkl_seconds([B.T for B in layouts], X, 3)))


def gram(A: CSR, rows: list[list[object]]) -> Iterator[Figure]:
    """AᵀA X in one pass, beside two products; and what the matrix takes on the disk and a pass moves."""
    with ExitStack() as stack:
        M, fallback = on_both_kernels(stack, A, "hedged", "gram")
        root = Path(M._session.backend.store.uri(""), "matrices")
        files = [path.stat().st_blocks * 512 for path in root.rglob("*") if path.is_file()]
        yield Figure("Bytes a nonzero on the disk, cells", sum(files) / A.nnz, "≤ 4", f"{len(files)} files")
        for width, target in GRAM_TARGETS.items():
            X = vectors(A.shape[1], width)
            times = compared([M.gram.dot, fallback.gram.dot, lambda X: A.T @ (A @ X)], X)
            both = [mkl_seconds([A], X, 3), mkl_seconds([A.T], A @ X, 3)]
            rows.append(row("cells, `M.gram @ X`", width, times, sum(filter(None, both))))
            yield ratio(f"Gram ÷ scipy's two products, width {width}", times[0], times[2], f"≤ {target}")
        tenth = stack.enter_context(kofn.local()).encode(A[: A.shape[0] // 10], scheme="hedged", product="Ax")
        more, fewer = (min(N.multiply(X, product="gram").moved for _ in range(3)) for N in (M, tenth))
        yield Figure("Bytes that it moves ÷ a tenth of the rows", more / fewer, "≤ 1", f"{more:,} bytes")


def min_weight(name: str, A: CSR, rows: list[list[object]]) -> None:
    with ExitStack() as stack:
        M, fallback = on_both_kernels(stack, A, "min-weight", "Ax")
        for width in (1, 20):
            times = compared([M.dot, fallback.dot, A.dot], vectors(A.shape[1], width))
            rows.append(row(f"{name}, {A.shape[0]:,} rows, min-weight", width, times, None))


def products(quick: bool, widths: Sequence[int]) -> Iterator[Figure]:
    """Print the table of all products, and give the figures that have targets."""
    rows: list[list[object]] = []
    for name, A in matrices(quick):
        yield from hedged(name, A, rows, widths[:2] if quick else widths)
        yield from gram(A, rows) if name == "cells" else ()
        min_weight(name, A[: A.shape[0] // 5] if name == "cells" else A, rows)
    header = ["Product", "Vectors", "scipy", f"kofn, {kofn.kernel()}", "kofn, scipy's kernel", "MKL"]
    table(f"Warm products ÷ scipy's on one core; {bandwidth(quick)}", header, rows)
