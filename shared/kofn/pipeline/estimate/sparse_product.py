"""A sparse right-hand side B: how large its product will be, and where to cut it."""

from typing import Any, NamedTuple, Self

import numpy as np

from kofn._types import CSC, Array
from kofn.coding.sparse import major_sums
from kofn.errors import DamagedRecord, InputError, NotFound, TooLarge, warn
from kofn.formats.arrays import as_matrix
from kofn.pipeline.encode.row_and_column_sums import Margins, find_margins
from kofn.pipeline.model.code import Code
from kofn.pipeline.model.footprint import Problem
from kofn.pipeline.model.manifest import Manifest, repair_advice
from kofn.pipeline.model.products import Product
from kofn.pipeline.model.report import format_bytes
from kofn.pipeline.model.settings import Settings
from kofn.pipeline.schemes.choice import problem_of, scheme_of
from kofn.storage.store import Store

PANEL_NNZ = 1 << 24
"""The most nonzeros in all workers' results for one column panel, unless a single column has more."""

# A caller holds the product in column panels, then put together, and one panel that is being decoded.
_COPIES_HELD = 2.5
_MOST_SAMPLED = 128
_COLUMN_BYTES = 80  # For each column of B, however empty: its pointer, scale and weight in the check.


def require_floats(settings: Settings) -> None:
    if settings.hide:
        setting, why = "hide", "the shares of B would have to be dense, or else show its pattern"
    elif settings.privacy:
        setting, why = "privacy", "masks fill in every block, so the workers' results would be dense"
    elif settings.exact:
        setting, why = "exact", "exact arithmetic would send every entry of B as residues, in dense form"
    else:
        return
    raise InputError(
        f"there is no sparse product with {setting}: {why}. Leave out "
        'sparse, or encode with scheme="hedged" alone, whose bits do not depend on who answers either'
        + ", but which hides nothing"
        * (setting != "exact")
    )


def require_joined(manifest: Manifest, product: Product) -> None:
    """Refuse a sparse product that would have to be added up from the pieces."""
    if product is Product.GRAM:
        raise InputError(
            "there is no sparse product for gram: multiply by Ax and then by ATx, or leave out sparse"
        )
    if manifest.is_summed(product):
        raise InputError(
            f"{manifest.label} is encoded for {manifest.encoding.settings.product}, and gives {product} "
            "only for a dense x: leave out sparse, or encode it with product='both'"
        )


def by_columns(B: Any, memory: int) -> CSC:
    """``as_matrix``, unless B claims more columns than so much memory can keep track of."""
    if (needed := _COLUMN_BYTES * int(B.shape[1])) > memory:
        raise TooLarge(
            f"B has {B.shape[1]:,} columns, which take {format_bytes(needed)} even if they are empty, and "
            f"{format_bytes(memory)} of memory is free: leave out the empty ones, or multiply some at a time"
        )
    return as_matrix(B, "B")


def rounded(nnz: float) -> str:
    return f"{float(f'{nnz:.2g}'):,.0f}"


class SparseProduct(NamedTuple):
    """A sparse B, with estimates of the size of its product with one matrix."""

    B: CSC
    multiplications: Array
    """The number of scalar multiplications for each column of B."""
    outputs: int
    entry_bytes: int
    """The bytes that one nonzero of the product takes."""
    panel_nnz: int
    is_counted: bool
    """If not, the matrix was stored without its counts, and ``multiplications`` may be far too few."""
    problem: Problem
    """The size of the matrix."""

    @classmethod
    def of(cls, B: CSC, store: Store, manifest: Manifest, product: Product, panel_nnz: int) -> Self:
        inputs, outputs = product.oriented(manifest.shape)
        if margins := _margins(store, manifest):
            counts, _ = product.oriented((margins.row_counts, margins.column_counts))
            multiplications = major_sums(B, counts[B.indices])
        else:  # Matrices stored without their counts are taken to be even.
            multiplications = np.diff(B.indptr) * (manifest.nnz / max(1, inputs))
        is_complex = manifest.is_complex or B.dtype.kind == "c"
        entry_bytes, problem = 20 if is_complex else 12, problem_of(manifest, product)
        return cls(B, multiplications, outputs, entry_bytes, panel_nnz, margins is not None, problem)

    @property
    def shape(self) -> tuple[int, int]:
        return self.B.shape

    @property
    def most_nnz(self) -> Array:
        """For each column of the product, what it has if no two terms fall on one entry."""
        return np.minimum(self.multiplications, self.outputs)

    @property
    def likely_nnz(self) -> float:
        """The product's, if the terms fall at random. Those of a mesh fall on several times fewer."""
        return float(-self.outputs * np.expm1(-self.multiplications / max(1, self.outputs)).sum())

    def fits(self, nnz: float, memory: int) -> bool:
        return _COPIES_HELD * nnz * self.entry_bytes <= memory

    def surely_fits(self, memory: int) -> bool:
        most = self.most_nnz if self.is_counted else self.outputs * (self.multiplications > 0)
        return self.fits(most.sum(), memory)

    def require_room(self, nnz: float, memory: int) -> None:
        """Refuse a product of about ``nnz`` nonzeros that a caller with so much memory cannot hold."""
        if not self.fits(nnz, memory):
            raise TooLarge(
                f"the product would have about {rounded(nnz)} nonzeros, which take "
                f"{format_bytes(_COPIES_HELD * nnz * self.entry_bytes)} to put together, and "
                f"{format_bytes(memory)} of memory is free: multiply some of B's columns at a time"
            )

    def sample(self) -> Self:
        """A few columns, each as likely to be among them as its product may be large."""
        most = self.most_nnz
        count = int(np.clip(self.panel_nnz / most.max(), 4, _MOST_SAMPLED))
        chosen = np.searchsorted(np.cumsum(most), (np.arange(count) + 0.5) * most.sum() / count)
        return self._replace(B=self.B[:, chosen], multiplications=self.multiplications[chosen])

    def cuts(self, code: Code) -> list[int]:
        """Where column panels start and end. Even an empty column takes a worker the room of one entry."""
        sizes = np.maximum(scheme_of(code).sizing.growth * self.most_nnz, 1)
        ends, cuts = np.concatenate([[0], np.cumsum(sizes)]), [0]
        while cuts[-1] < self.B.shape[1]:
            fitting = int(np.searchsorted(ends, ends[cuts[-1]] + self.panel_nnz, "right")) - 1
            cuts.append(max(fitting, cuts[-1] + 1))
        return cuts if len(cuts) > 1 else [0, 0]


def _margins(store: Store, manifest: Manifest) -> Margins | None:
    """Load the margins. They only sharpen an estimate, so their loss is no more than a warning."""
    try:
        return find_margins(store, manifest)
    except DamagedRecord as error:
        warn(f"{error}; {repair_advice(store, manifest.encoding.root)}")
    except NotFound as error:
        warn(str(error))
    return None
