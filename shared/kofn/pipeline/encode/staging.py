"""Staging a matrix that comes in shards, so that any range of its rows or columns can be read back.

This is the first pass of an external sort. Entries go to the store as they come, one *sorted run* at a time.
A run is stored once for each product, sorted by the entries of y that it adds to. It is divided into *pages*:
small records that can each be read without the others.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from msgspec import Struct

from kofn._types import Array, Bytes
from kofn.coding.sparse import major_range
from kofn.formats.chunk import Chunk, Extent
from kofn.formats.shards.joining import ALONG, JoinMode, require_alike
from kofn.pipeline.model.products import Product
from kofn.storage import records
from kofn.storage.packed import index_type, narrowed
from kofn.storage.store import Store

_RUNS_IN_A_STRIPE = 4
_PAGES_IN_A_RUN = 128
_PAGES_IN_ORDER = 8  # In a run that goes on where the last one stopped, and so lies in one or two stripes.
_SHORTEST_PAGE = 16


def run_nnz(stripe_nnz: int) -> int:
    """The most entries in a sorted run, and so the size in which chunks are best read."""
    return max(1, stripe_nnz // _RUNS_IN_A_STRIPE)


class _Triplets(NamedTuple):
    """Entries of a matrix in coordinate form."""

    rows: Array
    columns: Array
    values: Array


class Page(Struct, frozen=True):
    """Consecutive entries of a sorted run."""

    inputs: Array
    values: Array
    outputs: Array
    counts: Array
    """The different outputs, in order, and the entries that each has."""


class Sorting(Struct, frozen=True):
    """A sorted run as it is stored for one product. The arrays have an entry for each page."""

    key: str
    firsts: Array
    lasts: Array
    """The least and the greatest of its outputs."""
    counts: Array
    ends: Array
    """The byte at which it ends."""
    inputs: tuple[int, int]
    """The range that holds all the sorted run's inputs."""


class SortedRun(Struct, frozen=True):
    """Entries that were held in memory together, and then stored in order for each product."""

    shard: int
    """The one from whose origin its indices count. Later ones may follow in it."""
    nnz: int
    sortings: dict[Product, Sorting]
    """By product."""


class Staging(Struct, frozen=True, rename={"sorted_runs": "sheets"}):
    """What a ``Stager`` has stored."""

    extents: dict[int, Extent]
    """By the shard's number."""
    sorted_runs: list[SortedRun]
    is_complex: bool


class Stager:
    """The first pass of an external sort: it takes a matrix's chunks in order, and stores sorted runs.

    It holds at most one run in memory.

    Args:
        store: Where the runs go.
        folder: The prefix of their keys.
        products: The products for which each run is sorted and stored.
        stripe_nnz: The most nonzeros in a stripe, from which the length of a run follows.
    """

    def __init__(self, store: Store, folder: str, products: Sequence[Product], stripe_nnz: int) -> None:
        self._store = store
        self._folder = folder
        self._products = products
        self._most_nnz = run_nnz(stripe_nnz)
        self._extents: dict[int, Extent] = {}
        self._sorted_runs: list[SortedRun] = []
        self._is_complex = False
        self._pending: list[_Triplets] = []
        self._pending_nnz = 0
        self._anchor = 0  # The shard of the pending sorted run.
        self._origin = [0, 0]  # That of the latest shard, in the pending sorted run.

    def add(self, shard: int, chunk: Chunk, mode: JoinMode) -> None:
        """Take the next chunk.

        Args:
            shard: The number of the shard that it comes from.
            chunk: Its entries, and where they lie in the shard.
            mode: How the shards join.
        """
        if shard not in self._extents:
            self._begin(shard, chunk.extent, mode)
        self._extents[shard] = chunk.extent
        self._is_complex |= chunk.matrix.dtype.kind == "c"
        for start, entries in _in_slices(chunk.matrix, self._most_nnz):
            if self._pending_nnz + len(entries.values) > self._most_nnz:
                self._flush()
            row, column = (sum(parts) for parts in zip(self._origin, chunk.start, start, strict=True))
            moved = _shifted(entries.rows, row), _shifted(entries.columns, column)
            # Copies, because a caller's iterator may fill the same arrays again.
            values = narrowed(entries.values)
            self._pending.append(_Triplets(*moved, values.copy() if values is entries.values else values))
            self._pending_nnz += len(entries.values)

    def finish(self) -> Staging:
        """Store the last run, and describe all that has been stored."""
        self._flush()
        return Staging(self._extents, self._sorted_runs, self._is_complex)

    def _begin(self, shard: int, extent: Extent, mode: JoinMode) -> None:
        """Shards share a sorted run where it is known already how far apart they lie."""
        along, previous = ALONG[mode], next(reversed(self._extents.values()), None)
        if previous:
            require_alike(previous, extent, mode)
        if previous is None or previous.open != extent.open or (along is not None and extent.open[along]):
            self._flush()
            self._anchor, self._origin = shard, [0, 0]
        elif along is not None:
            self._origin[along] += previous.shape[along]

    def _flush(self) -> None:
        pending, self._pending, self._pending_nnz = self._pending, [], 0
        if not pending:
            return
        rows, columns, values = map(np.concatenate, zip(*pending, strict=True)) if pending[1:] else pending[0]
        del pending
        sortings = {}
        for product in self._products:
            inputs, outputs = product.oriented((rows, columns))
            key = f"{self._folder}{len(self._sorted_runs)}-{product}"
            sortings[product] = self._write(key, product, inputs, outputs, values)
        self._sorted_runs.append(SortedRun(self._anchor, len(values), sortings))

    def _write(self, key: str, product: Product, inputs: Array, outputs: Array, values: Array) -> Sorting:
        count = _PAGES_IN_A_RUN
        if not (outputs[1:] >= outputs[:-1]).all():
            # numpy's stable sort is a radix sort for 16 bits, and otherwise slower than its usual one.
            order = np.argsort(outputs, kind="stable" if outputs.itemsize == 2 else None)
            inputs, outputs, values = inputs[order], outputs[order], values[order]
        elif (last := self._sorted_runs[-1:]) and last[0].sortings[product].lasts[-1] <= outputs[0]:
            count = _PAGES_IN_ORDER
        length = max(_SHORTEST_PAGE, self._most_nnz // count)
        places = np.array([*range(0, len(values), length), len(values)])
        sizes = []

        def pages() -> Iterator[Bytes]:
            for start, stop in pairwise(places):
                own = outputs[start:stop]
                edges = np.concatenate([[0], np.flatnonzero(own[1:] != own[:-1]) + 1, [len(own)]])
                page = Page(inputs[start:stop], values[start:stop], own[edges[:-1]], narrowed(np.diff(edges)))
                chunks = records.pack(page)
                sizes.append(sum(map(len, chunks)))
                yield from chunks

        self._store.put(key, pages())
        return Sorting(
            key=key,
            firsts=outputs[places[:-1]].astype(np.int64),
            lasts=outputs[places[1:] - 1].astype(np.int64),
            counts=np.diff(places),
            ends=np.cumsum(sizes),
            inputs=(int(inputs.min()), int(inputs.max()) + 1),
        )


def read_range(store: Store, sorting: Sorting, start: int, stop: int) -> list[Page]:
    """The entries of a sorted run whose outputs lie from ``start`` up to ``stop``."""
    first, last = np.searchsorted(sorting.lasts, start), np.searchsorted(sorting.firsts, stop)
    if first >= last:
        return []
    bounds = np.concatenate([[0], sorting.ends])[first : last + 1].tolist()
    content = memoryview(store.get_range(sorting.key, bounds[0], bounds[-1]))
    pages = []
    for begin, end in pairwise(bounds):
        page = records.unpack(content[begin - bounds[0] : end - bounds[0]], Page, store.uri(sorting.key))
        counts, (low, high) = page.counts.astype(np.int64), page.outputs.searchsorted(np.array([start, stop]))
        own = slice(counts[:low].sum(), counts[:high].sum())
        pages.append(Page(page.inputs[own], page.values[own], page.outputs[low:high], counts[low:high]))
    return pages


def _shifted(indices: Array, by: int) -> Array:
    """In the narrowest type that holds them."""
    shifted = indices.astype(index_type(int(indices.max()) + by + 1))
    if by:
        shifted += by
    return shifted


def _in_slices(M: Any, most: int) -> Iterator[tuple[tuple[int, int], _Triplets]]:
    """About so many entries at a time, each with the place that their indices count from."""
    if M.format == "coo":
        for start in range(0, M.nnz, most):
            yield (0, 0), _Triplets(*(array[start : start + most] for array in (*M.coords, M.data)))
        return
    start = 0
    while M.indptr[start] < M.nnz:
        stop = max(start + 1, int(np.searchsorted(M.indptr, int(M.indptr[start]) + most, "right")) - 1)
        part = sp.coo_array(major_range(M, start, stop))
        if part.nnz:
            yield (start, 0) if M.format == "csr" else (0, start), _Triplets(part.row, part.col, part.data)
        start = stop
