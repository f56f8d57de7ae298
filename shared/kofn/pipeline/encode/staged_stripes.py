"""The second pass of the external sort: cut a staged matrix into stripes, and gather each from the runs."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import compress, pairwise
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse as sp
from msgspec import Struct
from msgspec.structs import replace

from kofn._types import CSC, CSR, Array
from kofn.formats.arrays import as_matrix
from kofn.formats.chunk import Guess
from kofn.formats.shards.joining import ALONG, JoinMode, join
from kofn.formats.source import Source
from kofn.pipeline.encode.selection import Selection
from kofn.pipeline.encode.staging import Page, SortedRun, Sorting, StagedLabels, Staging, read_range
from kofn.pipeline.encode.stored_labels import StoredLabels
from kofn.pipeline.encode.stripes import spans, stripe_count
from kofn.pipeline.encode.transforms import transformed
from kofn.pipeline.model.manifest import Encoding
from kofn.pipeline.model.products import Product
from kofn.pipeline.model.settings import Settings
from kofn.pipeline.model.stripe_data import MatrixInfo, StripeData, column_cost
from kofn.storage.parallel import in_parallel
from kofn.storage.store import Store

_LEAST_DEPTH = 64  # A row panel's nonzeros for each entry of y. Below that, its own copy of y costs too much.


class StripeBounds(NamedTuple):
    """The rectangle that becomes a stripe."""

    product: Product
    inputs: tuple[int, int]
    outputs: tuple[int, int]
    span: tuple[float, float]
    """As in ``StripeData``."""


class _Placed(NamedTuple):
    """A sorted run for one product, with what must be added to its inputs and outputs."""

    sorting: Sorting
    input_shift: int
    output_shift: int

    @property
    def inputs(self) -> tuple[int, int]:
        start, stop = self.sorting.inputs
        return start + self.input_shift, stop + self.input_shift


class Staged(Struct, frozen=True, rename={"info": "outline", "sorted_runs": "sheets"}):
    """A whole matrix that lies in the store as sorted runs."""

    info: MatrixInfo
    sorted_runs: list[SortedRun]
    origins: list[tuple[int, int]]
    """For each sorted run, the row and the column from which its indices count."""
    label_keys: tuple[list[str], list[str]]
    """For the rows and for the columns, the batches that have all their names, in order."""
    keyed: tuple[bool, bool]
    """The axes whose labels are ids that were turned into indices."""
    samples: list[tuple[str, int]] = []
    """If the shards follow one another along the rows, the name and the rows of each."""
    in_all: tuple[Array | None, Array | None] = (None, None)
    """Where the shards are joined by an intersection, it marks the rows or the columns that all have."""
    selection: Selection | None = None
    annotations: list[str] = []
    """The names of the annotations that the rows have, in any shard."""

    @classmethod
    def of(
        cls, stagings: Sequence[Staging], whole: Source, mode: JoinMode, settings: Settings
    ) -> tuple[Self, Guess | None]:
        """Join what one stager or several have stored. ``whole`` is as for ``join``."""
        extents = {shard: extent for staging in stagings for shard, extent in staging.extents.items()}
        joined = join(whole, list(extents.values()), mode)
        origins = dict(zip(extents, joined.origins, strict=True))
        sorted_runs = [run for staging in stagings for run in staging.sorted_runs]
        info = MatrixInfo(
            shape=settings.oriented(joined.shape),
            nnz=sum(run.nnz for run in sorted_runs),
            is_complex=any(staging.is_complex for staging in stagings),
            is_single=settings.changes_values and all(staging.is_single for staging in stagings),
        )
        labels = [batch for staging in stagings for batch in staging.labels]
        rows, columns = (_covering(labels, origins, axis, joined.shape[axis]) for axis in (0, 1))
        corners = [settings.oriented(origins[run.shard]) for run in sorted_runs]
        keyed = settings.oriented(next(iter(extents.values())).keyed)
        samples, along, in_all = [], ALONG[mode], stagings[0].in_all
        if along is not None and along == settings.transpose:
            starts = [origin[along] - joined.origins[0][along] for origin in joined.origins]
            lengths = np.diff([*starts, joined.shape[along]]).tolist()
            samples = [
                (extent.name, length) for extent, length in zip(extents.values(), lengths, strict=True)
            ]
        shared = settings.oriented((in_all, None) if along else (None, in_all))
        staged = cls(info, sorted_runs, corners, settings.oriented((rows, columns)), keyed, samples, shared)
        of_rows = (name for batch in labels if batch.axis == settings.transpose for name in batch.annotations)
        return replace(
            staged, annotations=list(dict.fromkeys(of_rows))
        ), None if settings.transpose else joined.guess

    @property
    def encoded(self) -> MatrixInfo:
        """What is known of the matrix that is left after the selection."""
        if (kept := self.selection) is None:
            return self.info
        shape = int(kept.rows.sum()), int(kept.columns.sum())
        dropped = None if kept.columns.all() else ~kept.columns
        return replace(self.info, shape=shape, nnz=kept.nnz, dropped_columns=dropped)

    def labels(self, store: Store) -> list[StoredLabels]:
        """The names of the rows and those of the columns, which are read as they are needed."""
        return [StoredLabels(store, batch_keys) for batch_keys in self.label_keys]

    def all_bounds(self, store: Store, encoding: Encoding, most_nnz: int) -> list[StripeBounds]:
        """Rectangles of about so many nonzeros that cover the matrix, once for each product."""
        code, settings, density = encoding.code, encoding.settings, encoding.settings.density
        all_bounds = []
        for product in settings.products:
            inputs, outputs = product.oriented(self.info.shape)
            cost = column_cost(code, density, inputs)
            # Under a full mask, even the stripes' widths must depend on the shape alone.
            placed = self._placed(product) if density < 1 else []
            # Exact sums must not be rounded one row panel at a time.
            depth = np.inf if code.exact else max(most_nnz - cost * outputs, _LEAST_DEPTH * outputs)
            rectangles, costs = [], []
            for row_panel, own in _row_panels(placed, inputs, depth):
                nnz = sum(int(run.sorting.counts.sum()) for run in own)
                count = stripe_count(nnz + cost * outputs, outputs, most_nnz, code)
                find = (
                    partial(_counted_cuts, store) if settings.hide == "values" and count > 1 else _even_cuts
                )
                cuts = find(own, outputs, cost, count)
                rectangles += [(row_panel, columns) for columns in pairwise(cuts)]
                costs += [(nnz + cost * outputs) / (len(cuts) - 1)] * (len(cuts) - 1)
            if self.selection:
                left = [self._is_left(product, *rectangle) for rectangle in rectangles]
                rectangles, costs = list(compress(rectangles, left)), list(compress(costs, left))
            own_spans = spans(costs, settings.visible_nnz(self.encoded.shape, self.encoded.nnz))
            for (rows, columns), span in zip(rectangles, own_spans, strict=True):
                all_bounds.append(StripeBounds(product, rows, columns, span))
        return all_bounds

    def row_ranges(self, most_nnz: int) -> list[tuple[int, int]]:
        """Cut the rows into ranges of about so many nonzeros."""
        rows = self.info.shape[0]
        count = max(1, min(rows, -(-(self.info.nnz + rows) // most_nnz)))
        return list(pairwise(_even_cuts(self._placed(Product.AX), rows, 1, count)))

    def rows(self, store: Store, span: tuple[int, int]) -> CSR:
        """Read a range of whole rows as they were given, of a matrix that was staged for a selection."""
        return self._read(store, StripeBounds(Product.AX, (0, self.info.shape[1]), span, (0, 0))).T

    def gather(self, store: Store, settings: Settings, bounds: StripeBounds) -> StripeData:
        """Read a stripe, leave out what is not selected, and transform the values."""
        product, A, sums = bounds.product, self._read(store, bounds), None
        part: Any = A.T if product is Product.AX else A
        rows, columns = product.oriented((bounds.inputs, bounds.outputs))
        if kept := self.selection:
            part, sums = kept.of(part, rows, columns)
            rows, columns = kept.among_kept(0, rows), kept.among_kept(1, columns)
        elif settings.normalize:
            sums = self._row_sums(store, *rows)
        if settings.changes_values:
            part = transformed(part, (rows[0], columns[0]), sums, settings, is_single=self.info.is_single)
        top, left = product.oriented((rows[0], columns[0]))
        return StripeData(product, left, part.T if product is Product.AX else part, top, bounds.span)

    def _is_left(self, product: Product, inputs: tuple[int, int], outputs: tuple[int, int]) -> bool:
        """Tell whether the selection leaves any of a rectangle."""
        assert self.selection is not None
        rows, columns = product.oriented((inputs, outputs))
        return bool(self.selection.rows[slice(*rows)].any() and self.selection.columns[slice(*columns)].any())

    def _read(self, store: Store, bounds: StripeBounds) -> CSC:
        """Read a rectangle, and add up any entries that several shards have."""
        (top, bottom), (left, right) = bounds.inputs, bounds.outputs
        crossed = [
            placed
            for placed in self._placed(bounds.product)
            if top <= placed.inputs[0] < bottom
            and placed.sorting.firsts[0] < right - placed.output_shift
            and placed.sorting.lasts[-1] >= left - placed.output_shift
        ]

        def read(placed: _Placed) -> list[Page]:
            return read_range(store, placed.sorting, left - placed.output_shift, right - placed.output_shift)

        found = list(in_parallel(read, crossed))
        shape, count = (bottom - top, right - left), sum(len(s.values) for pages in found for s in pages)
        index = sp.get_index_dtype(maxval=max(*self.info.shape, count) + 1)
        inputs, values = np.empty(count, index), np.empty(count, complex if self.info.is_complex else float)
        outputs, counts, end = [np.zeros(0, index)], [np.zeros(0, np.int64)], 0
        for placed in crossed:
            for page in found.pop(0):
                own = slice(end, end + len(page.values))
                np.add(page.inputs, index(placed.input_shift - top), out=inputs[own], casting="unsafe")
                values[own], end = page.values, own.stop
                outputs.append(page.outputs.astype(index) + (placed.output_shift - left))
                counts.append(page.counts)
        entries = _by_columns(shape, inputs, values, np.concatenate(outputs), np.concatenate(counts))
        return as_matrix(entries, "a sum of the shards")

    def _row_sums(self, store: Store, start: int, stop: int) -> Array:
        """The sums of a range of rows. Every stripe adds their parts in the same order, and so agrees."""

        def read(run: SortedRun, origin: int) -> list[Page]:
            return read_range(store, run.row_sums, start - origin, stop - origin) if run.row_sums else []

        sums = np.zeros(stop - start)
        crossed = [
            (run, origin)
            for run, (origin, _) in zip(self.sorted_runs, self.origins, strict=True)
            if run.row_sums
            and run.row_sums.firsts[0] < stop - origin
            and start - origin <= run.row_sums.lasts[-1]
        ]
        for (_, origin), pages in zip(crossed, in_parallel(lambda pair: read(*pair), crossed), strict=True):
            for page in pages:
                with np.errstate(over="ignore", invalid="ignore"):
                    sums[page.outputs.astype(np.int64) + (origin - start)] += page.values
        return sums

    def _placed(self, product: Product) -> list[_Placed]:
        return [
            _Placed(run.sortings[product], *product.oriented(origin))
            for run, origin in zip(self.sorted_runs, self.origins, strict=True)
        ]


def _covering(
    labels: list[StagedLabels], origins: dict[int, tuple[int, int]], axis: int, length: int
) -> list[str]:
    """The keys of batches that name every place along ``axis`` once, or none if some place has no name."""
    by_start = {origins[own.shard][axis] + own.start: own for own in reversed(labels) if own.axis == axis}
    found, reach = [], 0
    while batch := by_start.get(reach):
        found.append(batch.key)
        reach += batch.stop - batch.start
    return found if reach == length else []


def _by_columns(shape: tuple[int, int], rows: Array, values: Array, columns: Array, counts: Array) -> CSC:
    """Entries of which so many in turn lie in each of ``columns``. If these are in order, none is moved."""
    if not (columns[1:] >= columns[:-1]).all():
        return sp.csc_array((values, (rows, np.repeat(columns, counts))), shape=shape)
    pointers = np.cumsum(np.bincount(columns + 1, counts, shape[1] + 1)).astype(rows.dtype)
    return sp.csc_array((values, rows, pointers), shape=shape)


def _row_panels(
    sorted_runs: list[_Placed], inputs: int, depth: float
) -> Iterator[tuple[tuple[int, int], list[_Placed]]]:
    """Give ranges of x with up to ``depth`` nonzeros, each with its sorted runs. No run is cut in two.

    Where y is short and the runs follow one another along x, a stripe then reads only a few of them, and a
    worker multiplies by a part of x that stays in its cache.
    """
    row_panel: list[_Placed] = []
    start = reach = nnz = 0
    for run in sorted(sorted_runs, key=lambda run: run.inputs):
        own = int(run.sorting.counts.sum())
        if row_panel and nnz + own > depth and run.inputs[0] >= reach:
            yield (start, reach), row_panel
            row_panel, start, nnz = [], reach, 0
        row_panel.append(run)
        reach, nnz = max(reach, run.inputs[1]), nnz + own
    yield (start, inputs), row_panel


def _even_cuts(sorted_runs: list[_Placed], outputs: int, column: float, count: int) -> list[int]:
    """Where to cut y into so many parts. A page's entries are taken to be spread evenly over its outputs."""
    if count == 1:
        return [0, outputs]
    starts = np.concatenate([[0], *(s.sorting.firsts + s.output_shift for s in sorted_runs)])
    stops = np.concatenate([[outputs], *(s.sorting.lasts + s.output_shift + 1 for s in sorted_runs)])
    costs = np.concatenate([[column * outputs], *(s.sorting.counts for s in sorted_runs)])
    rates: Array = costs / (stops - starts)
    places, which = np.unique(np.concatenate([starts, stops]), return_inverse=True)
    slopes = np.cumsum(np.bincount(which, np.concatenate([rates, -rates])))[:-1]
    total = np.concatenate([[0], np.cumsum(slopes * np.diff(places))])
    cuts = np.interp(np.linspace(0, total[-1], count + 1), total, places)
    return sorted({0, outputs, *np.rint(cuts).astype(int).tolist()})


def _counted_cuts(
    store: Store, sorted_runs: list[_Placed], outputs: int, column: float, count: int
) -> list[int]:
    """Cut y by the exact counts of its entries, which takes a pass over the sorted runs.

    Where the pages end depends on how long the values are as text, and that must not show in the stripes.
    """
    costs = np.full(outputs, column)
    for run in sorted_runs:
        for page in read_range(store, run.sorting, 0, outputs):
            costs[page.outputs.astype(np.int64) + run.output_shift] += page.counts
    before = np.cumsum(costs)
    return sorted({0, outputs, *np.searchsorted(before, before[-1] * np.arange(1, count) / count).tolist()})
