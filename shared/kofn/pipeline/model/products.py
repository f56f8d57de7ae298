"""The products that an encoded matrix can give."""

from enum import StrEnum
from typing import Any, TypeVar

from kofn.errors import InputError
from kofn.formats.chunk import Guess

T = TypeVar("T")


class Product(StrEnum):
    """What a t × r matrix A is asked for. Its value is the name that users give and that records store."""

    ATX = "ATx"
    AX = "Ax"
    GRAM = "gram"
    """AᴴA x."""

    @classmethod
    def named(cls, name: Any) -> "Product":
        """The product that a user has named. None stands for Aᵀx."""
        if isinstance(name, cls):
            return name
        if name is not None and not (isinstance(name, str) and name in list(cls)):
            raise InputError(f"product must be one of {', '.join(cls)}, not {name!r}")
        return cls(name or cls.ATX)

    @classmethod
    def along(cls, axis: int) -> "Product":
        """The product whose x has an entry for each row (axis 0) or for each column (axis 1) of A."""
        return (cls.ATX, cls.AX)[axis]

    @property
    def axes(self) -> tuple[int, int]:
        """The axis of A along which x runs, and the one along which y runs."""
        return _AXES[self]

    def oriented(self, pair: tuple[T, T]) -> tuple[T, T]:
        """Given something of A's rows and of its columns, give that of x's entries and of y's."""
        inputs, outputs = self.axes
        return pair[inputs], pair[outputs]

    def require_fit(
        self, shape: tuple[int, int], x_shape: tuple[int, ...], guess: Guess | None = None
    ) -> None:
        """Refuse an x of the wrong length for a matrix of this ``shape``, which may be a ``guess``."""
        axis, _ = self.axes
        if x_shape[0] == shape[axis]:
            return
        hint = ""
        if x_shape[0] == shape[1 - axis]:
            hint = f"; that length fits the product {self.along(1 - axis)}"
        elif x_shape[-1] == shape[axis]:
            hint = "; a batch holds one vector in each column, so transpose it"
        raise InputError(
            f"the product {self} of a {shape[0]} × {shape[1]} matrix needs x with {shape[axis]} "
            f"{'entries' if len(x_shape) == 1 else 'rows'}, but x has {x_shape[0]}{hint}"
            f"{guess.advice(axis, x_shape[0]) if guess else ''}"
        )


_AXES = {Product.ATX: (0, 1), Product.AX: (1, 0), Product.GRAM: (1, 1)}

ENCODED_FOR = {"ATx": (Product.ATX,), "Ax": (Product.AX,), "both": (Product.ATX, Product.AX)}
"""For each value of the setting ``product``, the products that get stripes of their own."""
