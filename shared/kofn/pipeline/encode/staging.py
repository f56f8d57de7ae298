"""Staging a matrix that comes in shards, so that any range of its rows or columns can be read back.

This is the first pass of an external sort. Entries go to the store as they come, one *sorted run* at a time.
A run is stored once for each product, sorted by the entries of y that it adds to. It is divided into *pages*:
small records that can each be read without the others.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from msgspec import Struct

from kofn._types import Array, Bytes
from kofn.coding.sparse import major_range
from kofn.formats.chunk import Chunk, Extent
from kofn.formats.shards.joining import ALONG, JoinMode, require_alike
from kofn.pipeline.encode.stored_labels import LabelBatch
from kofn.pipeline.encode.transforms import fits_single
from kofn.pipeline.model.products import Product
from kofn.pipeline.model.settings import Settings
from kofn.storage import records
from kofn.storage.packed import index_type, narrowed
from kofn.storage.store import Store

_RUNS_IN_A_STRIPE = 4
_PAGES_IN_A_RUN = 128
_PAGES_IN_ORDER = 8  # In a run that goes on where the last one stopped, and so lies in one or two stripes.
_SHORTEST_PAGE = 16
_LABELS_AT_ONCE = 1 << 16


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
    row_sums: Sorting | None = None
    """Under ``normalize``, what it adds to the sum of each row, with the rows as outputs."""


class StagedLabels(Struct, frozen=True):
    """The names of some consecutive rows or columns of a shard, and the key of their ``LabelBatch``."""

    key: str
    shard: int
    axis: int
    start: int
    stop: int


class Staging(Struct, frozen=True, rename={"sorted_runs": "sheets"}):
    """What a ``Stager`` has stored."""

    extents: dict[int, Extent]
    """By the shard's number."""
    sorted_runs: list[SortedRun]
    is_complex: bool
    is_single: bool
    """Whether all values are 32-bit integers or floats."""
    labels: list[StagedLabels]


class Stager:
    """The first pass of an external sort: it takes a matrix's chunks in order, and stores sorted runs.

    It holds at most one run in memory.

    Args:
        store: Where the runs go.
        folder: The prefix of their keys.
        settings: Each run is transposed if they say so, and is sorted and stored for each of their products.
        stripe_nnz: The most nonzeros in a stripe, from which the length of a run follows.
    """

    def __init__(self, store: Store, folder: str, settings: Settings, stripe_nnz: int) -> None:
        self._store = store
        self._folder = folder
        self.settings = settings
        self._most_nnz = run_nnz(stripe_nnz)
        self._extents: dict[int, Extent] = {}
        self._sorted_runs: list[SortedRun] = []
        self._is_complex, self._is_single = False, True
        self._labels: dict[tuple[int, int, int], StagedLabels] = {}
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
        self._keep_labels(shard, chunk, mode)
        for start, entries in _in_slices(chunk.matrix, self._most_nnz):
            if self._pending_nnz + len(entries.values) > self._most_nnz:
                self._flush()
            row, column = (sum(parts) for parts in zip(self._origin, chunk.start, start, strict=True))
            moved = _shifted(entries.rows, row), _shifted(entries.columns, column)
            # Copies, because a caller's iterator may fill the same arrays again.
            values = narrowed(entries.values)
            self._is_single &= fits_single(values)
            self._pending.append(_Triplets(*moved, values.copy() if values is entries.values else values))
            self._pending_nnz += len(entries.values)

    def finish(self) -> Staging:
        """Store the last run, and describe all that has been stored."""
        self._flush()
        labels = list(self._labels.values())
        return Staging(self._extents, self._sorted_runs, self._is_complex, self._is_single, labels)

    def _keep_labels(self, shard: int, chunk: Chunk, mode: JoinMode) -> None:
        """Store the names of a chunk's rows and columns. Those that all shards share come from the first."""
        is_first = shard == next(iter(self._extents))
        for axis, names in enumerate(chunk.labels):
            start, stop = chunk.start[axis], chunk.start[axis] + chunk.matrix.shape[axis]
            if names and (is_first or axis == ALONG[mode]) and start < stop:
                for first in range(start, stop, _LABELS_AT_ONCE):
                    if (shard, axis, first) not in self._labels:
                        key, last = (
                            f"{self._folder}labels-{len(self._labels)}",
                            min(stop, first + _LABELS_AT_ONCE),
                        )
                        records.save(self._store, key, LabelBatch(list(names[first:last])))
                        self._labels[shard, axis, first] = StagedLabels(key, shard, axis, first, last)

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
        rows, columns = self.settings.oriented((rows, columns))
        key, sortings, row_sums = f"{self._folder}{len(self._sorted_runs)}", {}, None
        for product in self.settings.products:
            after = self._sorted_runs[-1].sortings[product].lasts[-1] if self._sorted_runs else np.inf
            sortings[product] = self._write(
                f"{key}-{product}", *product.oriented((rows, columns)), values, after
            )
        if self.settings.normalize and not self._is_complex:
            filled, sums = _row_sums(rows, values)
            row_sums = self._write(f"{key}-sums", np.zeros(len(filled), "u2"), filled, sums, np.inf)
        self._sorted_runs.append(SortedRun(self._anchor, len(values), sortings, row_sums))

    def _write(self, key: str, inputs: Array, outputs: Array, values: Array, after: float) -> Sorting:
        """Store entries in the order of their outputs. ``after`` is the last output of the run before."""
        count = _PAGES_IN_A_RUN
        if not (outputs[1:] >= outputs[:-1]).all():
            # numpy's stable sort is a radix sort for 16 bits, and otherwise slower than its usual one.
            order = np.argsort(outputs, kind="stable" if outputs.itemsize == 2 else None)
            inputs, outputs, values = inputs[order], outputs[order], values[order]
        elif after <= outputs[0]:
            count = _PAGES_IN_ORDER
        length = max(_SHORTEST_PAGE, self._most_nnz // count)
        places = np.array([*range(0, len(values), length), len(values)])
        sizes = []

        def pages() -> Iterator[Bytes]:
            for start, stop in pairwise(places):
                starts = start + _changes(outputs[start:stop])
                counts = narrowed(np.diff(starts, append=stop))
                page = Page(inputs[start:stop], values[start:stop], outputs[starts], counts)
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


def _row_sums(rows: Array, values: Array) -> tuple[Array, Array]:
    """The rows that have entries, in order, and the sum of each."""
    if not (rows[1:] >= rows[:-1]).all():
        order = np.argsort(rows, kind="stable")
        rows, values = rows[order], values[order]
    starts = _changes(rows)
    with np.errstate(over="ignore", invalid="ignore"):
        return rows[starts], np.add.reduceat(values, starts, dtype=float)


def _changes(values: Array) -> Array:
    """Where each run of equal values starts."""
    return np.concatenate([[0], np.flatnonzero(values[1:] != values[:-1]) + 1])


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
