"""The secret records with which a decoder checks the workers' results."""

from typing import Self

import numpy as np
from msgspec import Struct

from kofn._surroundings import Entropy
from kofn._types import Array, Matrix
from kofn.coding.floating import away_from_zero
from kofn.pipeline.model.code import Code
from kofn.storage.packed import Packed

_SPARE_CHECKS, _SHORT_X = 3, 1 << 13


class BlockChecks(Struct, frozen=True, rename={"u": "probe"}):
    """A stripe's secret Freivalds vector u, and its image A_q u under each block q as a row.

    Fault localisation reads these. Format version 1 merged those of all a product's stripes into one.
    """

    STORED_AS = "Checks"

    u: Array
    images: Packed
    coarse: Array | None = None
    """In exact arithmetic, packed bits: the inputs that meet an entry which has kept few of its digits."""


class FreivaldsVector(Struct, frozen=True, rename={"u": "probe"}):
    """The Freivalds vectors u of all a product's stripes, and a secret weight for each block."""

    STORED_AS = "Probe"

    u: Array
    weights: Array


class SpareChecks(Struct, frozen=True):
    """More whole checks for a short x, each with secret weights of its own in a row.

    With some sets of answers, a check's weights leave one answer almost no say. That check is then so strict
    that rounding alone fails it, and the decoder takes another.
    """

    weights: Array
    expected: Array
    """A matrix stores the image v of each check here, and a job each v·x."""

    @staticmethod
    def count(code: Code, inputs: int) -> int:
        """Give the number of spare checks. Exact arithmetic needs none, and a long x would pay for them."""
        return 0 if code.exact or inputs > _SHORT_X else _SPARE_CHECKS

    @classmethod
    def draw(cls, code: Code, inputs: int, is_complex: bool, entropy: Entropy) -> Self | None:
        """Draw the weights, with images of 0 to which each stripe must be added."""
        if not (count := cls.count(code, inputs)):
            return None
        weights = away_from_zero(count * code.generator.shape[1], entropy.generator()).reshape(count, -1)
        return cls(weights, np.zeros((count, inputs), complex if is_complex else float))

    def add(self, images: Matrix, start: int) -> None:
        """Add the images of one stripe's blocks, which begin at the entry ``start`` of x."""
        self.expected[:, start : start + images.shape[1]] += self.weights @ images


class FreivaldsImage(Struct, frozen=True):
    """The vector v = Σ weights[q] A_q u. Its inner product with x is what Freivalds's check expects."""

    STORED_AS = "ProbeImage"

    image: Array
    coarse: Array | None = None
    """The coarse inputs of ``BlockChecks``, over all stripes. Without these, all inputs count as coarse."""
    spares: SpareChecks | None = None
