"""What a matrix is multiplied by, as callers give it and in the order of the matrix's labels."""

import os
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from kofn._types import CSC, Array
from kofn.backends.inputs.matrices import is_file
from kofn.backends.machine import free_memory
from kofn.errors import InputError, NotFound, TooLarge, warn
from kofn.formats.arrays import as_sparse, as_vectors, labels_of
from kofn.formats.chunk import Guess
from kofn.formats.ids import numbering
from kofn.formats.reading import Reader, name_of
from kofn.pipeline.estimate.sparse_product import by_columns
from kofn.pipeline.model.arguments import yes_or_no
from kofn.pipeline.model.products import Product
from kofn.pipeline.model.report import format_bytes

LARGE_BYTES = 10**8
"""A dense array that stands for a sparse one is worth a word above this size."""

LabelSource = Callable[[int], Iterable[str] | None]
"""Gives a matrix's labels along an axis. It is called only for a vector that has labels."""


def no_labels(axis: int) -> None:
    """Stands for a matrix that has no labels, or whose labels are not known here."""


def read_vectors(
    reader: Reader, path: Any, name: str, shape: tuple[int, int] | None, product: Product, labels: LabelSource
) -> Array:
    """Read a vector or a batch from a file. If the matrix's ``shape`` is known, x must fit ``product``."""
    needed = None if shape is None else product.oriented(shape)[0]
    x = aligned(reader.vectors(path, name, needed), reader.vector_labels, labels, product.axes[0], name)
    if x.nbytes > LARGE_BYTES and x.ndim == 2 and 10 * np.count_nonzero(x) < x.size:
        reader.keep([f"{name}: read it as a dense batch; see the option sparse (--sparse)"])
    if shape is not None:
        product.require_fit(shape, x.shape, reader.guess)
    return x


def read_right_side(
    reader: Reader, path: Any, name: str, shape: tuple[int, int] | None, product: Product, labels: LabelSource
) -> Any:
    """Do as ``read_vectors`` does for a sparse B, which may still be a list of entries."""
    B, guess = reader.right_side(path, name)
    if reader.vector_labels is not None:
        order = aligned(np.arange(B.shape[0]), reader.vector_labels, labels, product.axes[0], name)
        B = sp.csr_array(B)[order]
    if shape is None:
        return B
    try:
        product.require_fit(shape, B.shape, reader.guess)
    except InputError as error:
        needed, _ = product.oriented(shape)
        advice = guess.advice(0, needed, "B's", "--vector-") if guess else ""
        raise InputError(f"{error}{advice}") from None
    return B


class Vectors(NamedTuple):
    """The x that a caller gave, as a path or in memory, and whether its product is to be sparse."""

    source: Any
    sparse: bool = False

    @classmethod
    def of(cls, source: Any, sparse: Any) -> "Vectors":
        return cls(source, yes_or_no("sparse", sparse))

    def require_present(self) -> None:
        """Refuse a missing file before the matrix is read."""
        if is_file(self.source) and self.source != "-" and not os.path.lexists(self.source):
            raise NotFound(f"{name_of(self.source)}: there is no such file")

    def read(
        self, reader: Reader, shape: tuple[int, int] | None, product: Product, labels: LabelSource = no_labels
    ) -> Array | CSC:
        """Give x in the order of the matrix's ``labels``. If its ``shape`` is known, x must fit it."""
        if not is_file(self.source):
            reader.vector_labels = labels_of(self.source)[0]
            return self.in_memory(shape, product, labels, reader.guess)
        read = read_right_side if self.sparse else read_vectors
        x: Array = read(reader, self.source, name_of(self.source), shape, product, labels)
        return by_columns(x, free_memory()) if self.sparse else x

    def in_memory(
        self, shape: tuple[int, int] | None, product: Product, labels: LabelSource, guess: Guess | None = None
    ) -> Array | CSC:
        """Do as ``read`` does for an x that is no file."""
        x = in_order(self.source, labels, product.axes[0])
        if self.sparse:
            x = as_sparse(x, "B")
        elif not is_sparse_batch(x):
            x = as_vectors(x)
        if shape is not None:
            product.require_fit(shape, x.shape, guess)
        if self.sparse:
            return by_columns(x, free_memory())
        if isinstance(x, np.ndarray):
            return x
        admit_dense(max(shape) if shape else x.shape[0], x.shape[1], x.dtype)
        return as_vectors(x)


def in_order(x: Any, labels: LabelSource, axis: int, what: str = "x") -> Any:
    """A pandas object in the order of the matrix's ``labels`` along ``axis``. Any other x stays as it is."""
    if not hasattr(x, "iloc"):
        return x
    names = labels_of(x)[0] or list(map(str, range(len(x))))
    return x.iloc[aligned(np.arange(len(x)), names, labels, axis, what)]


def is_sparse_batch(x: Any) -> bool:
    """Whether it is a scipy sparse array of several columns."""
    shape: tuple[int, ...] = getattr(x, "shape", ())
    return sp.issparse(x) and len(shape) == 2 and shape[1] > 1


def zeros_for_empty_batch(x: Any) -> Array | None:
    """Give a batch of one vector of zeros if ``x`` is a batch of no vectors, which no worker could take."""
    is_empty_list = isinstance(x, list) and x and all(isinstance(row, list) and not row for row in x)
    shape: tuple[int, ...] = (len(x), 0) if is_empty_list else getattr(x, "shape", ())
    return np.zeros((shape[0], 1), complex if np.iscomplexobj(x) else float) if shape[1:] == (0,) else None


def admit_dense(rows: int, columns: int, dtype: Any, *, on_the_left: bool = False) -> None:
    """Warn of a large dense array that is to be made for a sparse B, or refuse one that cannot be.

    ``on_the_left`` says that the user wrote ``D @ M``, where D is the transpose of B.
    """
    size = int(rows) * int(columns) * (16 if np.dtype(dtype).kind == "c" else 8)
    if size <= LARGE_BYTES:
        return
    name, shape = ("D", f"{columns:,} × {rows:,}") if on_the_left else ("B", f"{rows:,} × {columns:,}")
    cost = f"{name} is sparse, but this takes a dense {shape} array of {format_bytes(size)}"
    fix = "M.multiply(B, sparse=True).y keeps the product sparse"
    if on_the_left:
        fix = (
            "in place of D @ M, scipy's aslinearoperator(D) @ M gives an operator and computes nothing yet, "
            "and M.T.multiply(D.T, sparse=True).y.T keeps the product sparse"
        )
    if size > (memory := free_memory()):
        raise TooLarge(f"{cost}, and {format_bytes(memory)} of memory is free: {fix}")
    warn(f"{cost}: {fix}")


def aligned(x: Array, names: Sequence[str] | None, labels: LabelSource, axis: int, what: str = "x") -> Array:
    """Reorder the rows of a vector or a batch to follow the matrix's labels along ``axis``, if both have any.

    ``names`` are the rows' own labels. Names that merely count the rows are used only if they all match.
    """
    if names is None or not (wanted := list(labels(axis) or ())) or wanted == list(names):
        return x
    places, side = {name: place for place, name in enumerate(names)}, ("row", "column")[axis]
    missing, known = [label for label in wanted if label not in places], set(wanted)
    unknown = [name for name in names if name not in known]
    if (missing or unknown) and numbering(names) is not None and len(names) == len(wanted):
        return x
    fix = "To go by position instead, give its values without their labels"
    if missing or unknown:
        problems = [f"no value for the {side} {first_few(missing)}"] if missing else []
        problems += [f"a value for {first_few(unknown)}, which the matrix's {side}s lack"] if unknown else []
        raise InputError(f"{what} has {', and '.join(problems)}. {fix}")
    for owner, own in ((what, names), ("the matrix", wanted)):
        if len(own) > len(known):
            repeated = [name for name, count in Counter(own).items() if count > 1]
            raise InputError(
                f"{owner} repeats the label {first_few(repeated)}, so they cannot be matched. {fix}"
            )
    return x[[places[label] for label in wanted]]


def first_few(names: list[str]) -> str:
    return ", ".join(map(repr, names[:3])) + (f" and {len(names) - 3:,} more" if len(names) > 3 else "")
