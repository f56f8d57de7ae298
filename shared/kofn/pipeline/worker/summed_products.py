"""A worker's part of a summed product: AᴴA x, or the product that the stripes were not cut for.

With pieces S_p of rows, these are Σ S_pᴴ (S_p x) and Σ S_pᵀ x_p. The Gram matrix of a few columns is such a
sum too. The terms are added along one binary tree over the pieces, and a worker gives the sum of each whole
subtree that its order names.
"""

from collections.abc import Callable
from contextlib import closing
from functools import lru_cache
from typing import Any

import numpy as np

from kofn._types import Array
from kofn.coding.ranges import Range, along_tree, halves
from kofn.errors import DamagedRecord
from kofn.kernels import dense
from kofn.pipeline.model.messages import Addition, JobSpec, StoredSum
from kofn.pipeline.model.pieces import Part, PieceMap
from kofn.pipeline.model.products import Product
from kofn.pipeline.worker.block_cache import NamedBlock, NamedBlocks
from kofn.pipeline.worker.blocks import LoadedBlock
from kofn.storage.parallel import in_parallel
from kofn.storage.store import Store

Buffers = dict[tuple[int, int], Array]
"""For each thread and each depth of the tree, an array as long as y. It holds zeros when it is not in use."""

_IN_CACHE = 1 << 14  # Entries.


class TreeSum:
    """The sums of one order.

    Args:
        pieces: Where the pieces lie.
        sources: The blocks that the order names.
        get: Gives a block.
        read_x: Gives x, with at least these ranges filled in.
        spec: Says what the product is.
        dtype: The type of the sums.
        buffers: Those of the last order. They are used again if they fit, since fresh memory is slow.
    """

    def __init__(
        self,
        pieces: PieceMap,
        sources: NamedBlocks,
        get: Callable[[NamedBlock], LoadedBlock],
        read_x: Callable[[list[Range]], Array],
        spec: JobSpec,
        dtype: np.dtype[Any],
        buffers: Buffers,
    ) -> None:
        self.kernel: str | None = None
        self._pieces = pieces
        self._sources = {part: source for own in sources.values() for source in own for part in source.parts}
        self._get = lru_cache(2)(get)  # A block that is streamed serves several pieces in a row.
        self._read_x = read_x
        self._is_gram, self._is_triangle = spec.summed is Product.GRAM, spec.triangle > 0
        length = spec.triangle or max(stripe.inputs[1] for stripe in pieces.stripes)
        self._form, self._buffers = ((length, spec.shape[1]), dtype), buffers
        if any((buffer.shape, buffer.dtype) != self._form for buffer in buffers.values()):
            buffers.clear()

    def write(self, node: Range, out: Array, threads: int) -> None:
        """Write the sum of a subtree's pieces to ``out``, which has the rows of its reach."""
        reach = self._pieces.reach(node)
        total = self._subtree(node, reach, range(threads), 0)
        out[:] = 0 if total is None else total[reach]
        if total is not None:
            total[reach] = 0

    def _buffer(self, thread: int, depth: int) -> Array:
        if (thread, depth) not in self._buffers:
            self._buffers[thread, depth] = dense.aligned(*self._form)
        return self._buffers[thread, depth]

    def _subtree(self, node: Range, reach: slice, threads: range, depth: int) -> Array | None:
        """None stands for a subtree with no columns."""
        if node[1] - node[0] == 1:
            total = None
            for part in self._pieces.parts[node[0]]:
                term = self._term(part, reach, self._buffer(threads[0], depth + (total is not None)))
                total = _added(total, term, reach)
            return total
        left, right = halves(node)
        if half := len(threads) // 2:
            tasks = [(left, threads[:half], depth), (right, threads[half:], 0)]
            first, second = in_parallel(lambda task: self._subtree(task[0], reach, *task[1:]), tasks)
        else:
            first = self._subtree(left, reach, threads, depth)
            second = self._subtree(right, reach, threads, depth + (first is not None))
        return _added(first, second, reach)

    def _term(self, part: Part, reach: slice, out: Array) -> Array:
        source = self._sources[part]
        block, top = self._get(source), source.parts[0].start
        assert block.sparse is not None
        S, self.kernel = block.sparse.rows(part.start - top, part.stop - top), block.kernel
        if self._is_triangle:
            S.add_gram_matrix(self._read_x(block.needs)[:, 0], out[:, 0])
            return out
        conjugates = self._is_gram and S.dtype.kind == "c"
        if self._is_gram:
            x = S.times(self._read_x(block.needs)[block.inputs])
        else:
            rows = self._pieces.outputs(part)
            x = self._read_x([rows])[slice(*rows)]
        touched = slice(max(0, reach.start - block.inputs.start), max(0, reach.stop - block.inputs.start))
        S.add_transposed(x.conj() if conjugates else x, out[block.inputs], touched)
        if conjugates:
            np.subtract(0.0, out[reach].imag, out=out[reach].imag)
        return out


def add_stored(store: Store, addition: Addition) -> Array:
    """Add up some rows of the sums that workers have stored, along the same tree."""
    (start, stop), row_bytes = addition.rows, 8 * addition.width

    def read(term: StoredSum) -> Array:
        rows, (top, bottom) = np.zeros((stop - start, addition.width)), term.rows
        first, last = max(start, top), min(stop, bottom)
        if first < last:
            content = store.get_range(term.key, (first - top) * row_bytes, (last - top) * row_bytes)
            if len(content) != (last - first) * row_bytes:
                raise DamagedRecord(f"{store.uri(term.key)} is damaged: it is too short")
            rows[first - start : last - start] = np.frombuffer(content).reshape(-1, addition.width)
        return rows

    with np.errstate(all="ignore"), closing(in_parallel(read, addition.terms)) as terms:
        return along_tree(addition.root, [term.node for term in addition.terms], terms, np.add)


def _added(total: Array | None, term: Array | None, reach: slice) -> Array | None:
    """Move ``term`` into ``total``. Each part of it is cleared while it is still in the cache."""
    if total is None or term is None:
        return term if total is None else total
    step = max(1, _IN_CACHE // total.shape[1])
    for start in range(reach.start, reach.stop, step):
        rows = slice(start, min(reach.stop, start + step))
        total[rows] += term[rows]
        term[rows] = 0
    return total
