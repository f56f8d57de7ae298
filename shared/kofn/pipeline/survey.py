"""Counting what an encoding would hold, without making it."""

import time
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from kofn._types import CSC, Matrix
from kofn.coding.layout import deal, loads, pattern
from kofn.pipeline.footprint import Problem
from kofn.pipeline.manifest import Encoding
from kofn.pipeline.seal import require_same_rows
from kofn.pipeline.stripes import Shard, cut


class Survey(NamedTuple):
    problem: Problem
    """That of Aᵀx."""
    block_nnz: dict[str, list[int]]
    """For each worker, unmasked: with the "chosen" layout, the "contiguous" one, and a "dense" code."""
    scipy_seconds: float
    """For one product on this machine."""


def survey(encoding: Encoding, shards: Iterable[tuple[str, CSC]], whole: bool, most_nnz: int) -> Survey:
    support, settings = encoding.code.support, encoding.settings
    dense = np.ones((settings.workers, 1, encoding.code.threshold - settings.masks), bool)
    ways = {
        "chosen": (support, settings.layout),
        "contiguous": (support, "contiguous"),
        "dense": (dense, "contiguous"),
    }
    counts = {way: np.zeros(settings.workers, int) for way in ways}
    seen: list[Shard] = []
    seconds = 0.0
    for name, A in shards:
        seen.append(Shard.of(A, name, encoding, whole=whole))
        require_same_rows(seen[0], seen[-1])
        seconds += min(_time_product(A if settings.product == "Ax" else A.T) for _ in range(3))
        for piece in cut(A, seen[-1], encoding, most_nnz):
            for way, (combined, layout) in ways.items():
                table = deal(piece.columns, combined, layout)
                counts[way] += loads(pattern(piece.columns, table.size), table, combined)
    columns, nnz = sum(shard.shape[1] for shard in seen), sum(shard.nnz for shard in seen)
    problem = Problem(seen[0].shape[0], columns, nnz, any(shard.is_complex for shard in seen))
    return Survey(problem, {way: found.tolist() for way, found in counts.items()}, seconds)


def _time_product(M: Matrix) -> float:
    x, start = np.ones(M.shape[1]), time.perf_counter()
    M @ x
    return time.perf_counter() - start
