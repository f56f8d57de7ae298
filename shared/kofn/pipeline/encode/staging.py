"""Staging a matrix that comes in shards, so that any range of its rows or columns can be read back.

This is the first pass of an external sort. Entries go to the store as they come, one *sorted run* at a time.
A run is stored once for each product, sorted by the entries of y that it adds to. It is divided into *pages*:
small records that can each be read without the others.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse as sp
from msgspec import Struct
from msgspec.structs import replace

from kofn._types import Array, Bytes
from kofn.coding.sparse import major_range
from kofn.errors import InputError
from kofn.formats.annotated.tables import AnnotatedNames, placed, tables_of
from kofn.formats.chunk import Chunk, Extent
from kofn.formats.shards.joining import ALONG, JoinMode, require_alike, require_indices
from kofn.formats.shards.matching import Names, NameUnion, reordered
from kofn.pipeline.encode.stored_labels import StoredLabels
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
    """The names of some consecutive rows or columns of a shard, and the key of their ``Table``."""

    key: str
    shard: int
    axis: int
    start: int
    stop: int
    annotations: list[str] = []


class FirstLabels(Struct, frozen=True):
    """The first shard's names along the axes that all shards share. The others are put in their order."""

    shard: int
    extent: Extent
    batches: list[StagedLabels]

    @classmethod
    def store(cls, store: Store, prefix: str, shard: int, chunk: Chunk, mode: JoinMode) -> Self:
        """Store them from any chunk of the first shard."""
        batches: list[StagedLabels] = []
        for axis, names in enumerate(chunk.labels):
            if names and axis != ALONG[mode]:
                batches += _store_names(store, prefix, shard, axis, names, range(len(names)))
        return cls(shard, chunk.extent, batches)

    def names(self, store: Store) -> dict[int, Names]:
        """By axis. Nothing is read until another shard is compared with them."""
        batch_keys: dict[int, list[str]] = {}
        for batch in self.batches:
            batch_keys.setdefault(batch.axis, []).append(batch.key)
        return {axis: Names(self.extent.name, StoredLabels(store, own)) for axis, own in batch_keys.items()}


class Staging(Struct, frozen=True, rename={"sorted_runs": "sheets"}):
    """What a ``Stager`` has stored."""

    extents: dict[int, Extent]
    """By the shard's number."""
    sorted_runs: list[SortedRun]
    is_complex: bool
    is_single: bool
    """Whether all values are 32-bit integers or floats."""
    labels: list[StagedLabels]
    in_all: Array | None = None
    """Where the shards are joined by the intersection of their names, that as a mask on the union."""


class Stager:
    """The first pass of an external sort: it takes a matrix's chunks in order, and stores sorted runs.

    It holds at most one run in memory.

    Args:
        store: Where the runs go.
        folder: The prefix of their keys.
        settings: Each run is transposed if they say so, and is sorted and stored for each of their products.
        stripe_nnz: The most nonzeros in a stripe, from which the length of a run follows.
        first: The first shard's labels, if several stagers share the work.
    """

    def __init__(
        self, store: Store, folder: str, settings: Settings, stripe_nnz: int, first: FirstLabels | None = None
    ) -> None:
        self._store = store
        self._folder = folder
        self.settings = settings
        self._most_nnz = run_nnz(stripe_nnz)
        self._extents: dict[int, Extent] = {}
        self._sorted_runs: list[SortedRun] = []
        self._is_complex, self._is_single = False, True
        self._first = first
        self._first_names = first.names(store) if first else {}
        self._union, self._united = NameUnion(), 0  # And the axis along which it lies.
        self._places: dict[int, Array] = {}  # By axis, where the latest shard's rows or columns belong.
        self._labels: dict[tuple[int, int], list[StagedLabels]] = {}  # By the shard, and the start in it.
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
        if self.settings.join:
            chunk = self._unite(shard, chunk, mode)
        if shard not in self._extents:
            if not self.settings.join:
                self._match(shard, chunk, mode)
            self._begin(shard, chunk.extent, mode)
        self._extents[shard] = replace(chunk.extent, named=(bool(chunk.labels[0]), bool(chunk.labels[1])))
        self._is_complex |= chunk.matrix.dtype.kind == "c"
        self._keep_labels(shard, chunk, mode)
        for axis, places in self._places.items():
            chunk = reordered(chunk, axis, places)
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
        labels = [batch for batches in self._labels.values() for batch in batches]
        extents, in_all = self._extents, None
        if len(union := self._union):
            names, axis = AnnotatedNames(union.tables), self._united
            labels += _store_names(self._store, self._folder, min(extents), axis, names, range(len(union)))
            extents = {shard: _with_length(extent, axis, len(union)) for shard, extent in extents.items()}
            in_all = union.in_all() if self.settings.join == "intersection" else None
        elif self._first and self._first.shard in self._extents:
            labels += self._first.batches
        return Staging(extents, self._sorted_runs, self._is_complex, self._is_single, labels, in_all)

    def _unite(self, shard: int, chunk: Chunk, mode: JoinMode) -> Chunk:
        """Add a new shard's names to the union. Its length along them is settled once all are known."""
        if (along := ALONG[mode]) is None or not (names := chunk.labels[1 - along]):
            raise InputError(
                f"join matches shards by the names that they share, and {chunk.extent.name} has none as "
                f"shards={mode!r}: give it names, or leave out join (--join)"
            )
        self._united = 1 - along
        if shard not in self._extents:
            places = self._union.add(names)
            self._places = {} if np.array_equal(places, np.arange(len(places))) else {self._united: places}
        return chunk._replace(extent=_with_length(chunk.extent, self._united, 0))

    def _match(self, shard: int, chunk: Chunk, mode: JoinMode) -> None:
        """Find where a new shard's rows and columns lie among the first one's, by their names."""
        if self._first is None:
            self._first = FirstLabels.store(self._store, f"{self._folder}first-", shard, chunk, mode)
            self._first_names = self._first.names(self._store)
        self._places = {}
        if shard == self._first.shard:
            return
        require_indices([self._first.extent, chunk.extent])
        for axis, first in self._first_names.items():
            if chunk.labels[axis] and (places := Names.of(chunk, axis).places_in(first, axis)) is not None:
                self._places[axis] = places

    def _keep_labels(self, shard: int, chunk: Chunk, mode: JoinMode) -> None:
        """Store a chunk's names along the axis on which the shards follow one another."""
        if (axis := ALONG[mode]) is None or not (names := chunk.labels[axis]):
            return
        own = range(chunk.start[axis], chunk.start[axis] + chunk.matrix.shape[axis])
        if (shard, own.start) not in self._labels:
            self._labels[shard, own.start] = _store_names(self._store, self._folder, shard, axis, names, own)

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
        # Filters go through whole rows, and sum them over the columns that they keep.
        for product in dict.fromkeys((*self.settings.products, *[Product.AX] * self.settings.selects)):
            after = self._sorted_runs[-1].sortings[product].lasts[-1] if self._sorted_runs else np.inf
            sortings[product] = self._write(
                f"{key}-{product}", *product.oriented((rows, columns)), values, after
            )
        if self.settings.normalize and not (self._is_complex or self.settings.selects):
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


def _with_length(extent: Extent, axis: int, length: int) -> Extent:
    return replace(extent, shape=(extent.shape[0], length) if axis else (length, extent.shape[1]))


def _store_names(
    store: Store, prefix: str, shard: int, axis: int, names: Sequence[str], places: range
) -> list[StagedLabels]:
    """Store the names at ``places``, holding one batch at a time."""
    batches = []
    for rows, table in placed(tables_of(names, places.start, places.stop)):
        start, stop = places.start + rows.start, places.start + rows.stop
        records.save(store, key := f"{prefix}labels-{shard}-{axis}-{start}", table)
        batches.append(StagedLabels(key, shard, axis, start, stop, list(table.columns)))
    return batches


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
