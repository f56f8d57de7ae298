"""``Arithmetic`` is the interface through which the pipeline computes, in floating point or exactly.

Throughout, a block is transposed: a height × t matrix whose rows are columns of A. A worker's coded
block is a combination of blocks, and its result is that times x.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias

from kofn._surroundings import Entropy
from kofn._types import CSR, Array, Matrix
from kofn.kernels.residues import ResidueMatrix

AnyMatrix: TypeAlias = Matrix | ResidueMatrix


class Scaled(NamedTuple):
    """A batch of vectors as the workers get it, with what is needed to undo its scaling."""

    x: Array
    exponents: Array
    """The power of two that each of the user's vectors was divided by."""
    peaks: Array
    """A bound on the entries of each column of ``x``. Rounding errors are in proportion to it."""
    spans: Array | None = None
    """In fixed point, the powers of two from each vector's smallest nonzero entry to its largest."""


class Arithmetic(Protocol):
    """A number system: floating point, or fixed point modulo primes."""

    norm_bits: int
    """A scaled column has a 1-norm near 2 to this power."""
    scales_columns: bool
    """If not, a column is multiplied as it is, and its product has scipy's bits."""

    def coarse_inputs(self, rows: CSR) -> Array | None:
        """Mark, as packed bits, the entries of x that multiply an entry which scaling rounds badly.

        An arithmetic whose scaling rounds nothing returns None.
        """

    def scale_block(self, block: CSR) -> tuple[CSR, Array]:
        """``block`` in this system's numbers, and the power of two that each row was divided by."""

    def scale_vectors(self, x: Array) -> Scaled:
        """What workers get in place of the t × m batch ``x``."""

    def restore(self, decoded: Array, rows: Array, vectors: Array, split: bool) -> Array:
        """Undo both scalings of a blocks × height × m product. ``split`` says that x was complex."""

    def admits(self, values: Array) -> bool:
        """Whether a worker's result holds only what the check can judge."""

    def mixes_by_columns(self, blocks: Sequence[AnyMatrix]) -> bool:
        """Whether ``mixer`` converts these blocks to CSC. A caller with threads may do that beforehand."""

    def mixer(self, blocks: Sequence[AnyMatrix]) -> Callable[[Array], AnyMatrix]:
        """A function from a worker's rows of the generator to its coded block: its tasks, stacked."""

    def freivalds_vector(self, length: int, entropy: Entropy) -> Array:
        """Draw the secret random vector of Freivalds's check, of shape (length,)."""

    def matmul(self, left: Any, right: Array) -> Array:
        """The product of two matrices."""

    def add(self, left: Array, right: Array) -> Array:
        """The sum of two arrays."""

    def multiply(self, left: Array, right: Array) -> Array:
        """The product of two arrays, entry by entry."""

    def total(self, rows: Array) -> Array:
        """The sum of a matrix's rows, as a matrix of one row."""

    def inner(self, vector: Array, matrices: Array) -> Array:
        """``vector @ matrices``, for a long vector and a stack of tall matrices."""

    def segments(self, weights: Array, cuts: Array) -> Callable[[Array], Array]:
        """A function from a matrix to the weighted sum of its rows between each two ``cuts``."""

    def distance(self, left: Array, right: Array) -> Array:
        """How far apart two arrays are, entry by entry."""

    def invert(self, rows: Array) -> tuple[Array, float]:
        """A left inverse of some rows of the generator, and their condition number."""

    def slack(self, counts: Array, inputs: int) -> float:
        """Return the tolerance of Freivalds's check, for rows with these counts of nonzeros.

        It says how far rounding can move a result's inner product with the Freivalds vector.
        """

    def error(self, condition: float, residual: float, longest: int) -> float:
        """Estimate a product's largest error, as a share of ‖a_j‖₁ ‖x‖∞."""
