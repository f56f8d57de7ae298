"""What a seed draws: the scheme, the matrix, the product and the faults."""

import random
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from kofn.coding.schemes import SCHEMES
from kofn.pipeline.model.parties import LEVELS, parties_needed

WAYS = ("local", "direct", "execution")
"""A cluster on one machine, a caller that invokes a stack's workers, and the state machine."""

LIARS = ("liar", "late liar", "turncoat", "garbled")
"""A late liar answers after the others. A turncoat changes what it has stored, once that has been read."""
SILENT = ("stalled", "lost")
FAILING = ("dead", *LIARS, *SILENT)
"""The workers that count against the promise. One that is merely "late" does not."""

_EVERYWHERE = ("late messages", "repeated messages", "skewed clocks")
_ON_AWS = (*_EVERYWHERE, "slow store", "failing store", "store outage", "instances asleep")
TROUBLES = {
    "local": _EVERYWHERE,
    "direct": (*_ON_AWS, "throttles", "silent invocations"),
    "execution": (
        *_ON_AWS,
        *("lost events", "late events", "repeated events", "new sandboxes"),
        *("decoder dies", "decoder stalls", "decoder keeps dying"),
    ),
}
"""By way, the faults of the surroundings. Messages and events that are late also overtake each other."""
_RARE = {"instances asleep": 0.1, "store outage": 0.04, "decoder keeps dying": 0.03}

_SIZES = ((1, 0), (2, 1), (3, 1), (4, 1), (4, 2), (5, 2), (6, 2))
_SEEDS_A_MATRIX = 5  # Encoding takes as long as a product, so neighbouring seeds share one.


class Matrix(NamedTuple):
    """A matrix, how it is encoded, and the product that is asked of it."""

    number: int
    scheme: str
    workers: int
    stragglers: int
    arithmetic: str
    """Either "float", "exact", "privacy", or what is hidden."""
    product: str
    is_summed: bool
    """Whether it is encoded for the other product, which the hedged scheme allows."""
    is_complex: bool
    is_striped: bool

    @classmethod
    def draw(cls, number):
        rng = random.Random(f"matrix {number}")
        scheme = "hedged" if rng.random() < 0.3 else rng.choice(list(SCHEMES))
        n, s = rng.choice(_SIZES)
        s = min(s, SCHEMES[scheme].most_lost(n))
        arithmetic = rng.choices(["float", "exact", "privacy"], [6, 1, scheme != "hedged" and s > 0])[0]
        s -= arithmetic == "privacy"  # A mask takes the place of a straggler.
        product = rng.choices(["ATx", "Ax", "gram"], [2, 2, 1])[0]
        is_summed = (scheme, arithmetic) == ("hedged", "float") and product != "gram" and rng.random() < 0.3
        if (hiding := random.Random(f"hide {number}")).random() < 0.12:
            scheme, arithmetic, is_summed, s = (
                "hedged",
                hiding.choice(LEVELS),
                False,
                hiding.choice([0, 1, 1, 2]),
            )
            n = (s + 1) * (
                parties_needed(arithmetic, 1) + (s < 2 and hiding.random() < 0.5)
            ) + hiding.randint(0, 1)
        return cls(
            number, scheme, n, s, arithmetic, product, is_summed, rng.random() < 0.2, rng.random() < 0.1
        )

    @property
    def settings(self):
        """The keywords of ``encode``."""
        product = {"ATx": "Ax", "Ax": "ATx"}[self.product] if self.is_summed else self.product
        given = {"workers": self.workers, "stragglers": self.stragglers, "scheme": self.scheme}
        modes = {"exact": {"exact": True}, "privacy": {"privacy": 1.0 if self.number % 2 else 0.5}}
        modes |= {level: {"hide": level} for level in LEVELS}
        return given | {"product": product} | modes.get(self.arithmetic, {})

    def values(self):
        rng = np.random.default_rng([0, self.number])
        shape, density = rng.integers(1, 25, 2), rng.choice([0.05, 0.3, 0.3, 1])
        return sp.csc_array(self.entries(rng, shape, density, self.is_complex))

    def entries(self, rng, shape, density, is_complex):
        """Draw a dense array with zeros in it. Exact arithmetic gets integers."""
        pair = (2, *shape)
        real, imaginary = (
            rng.standard_normal(pair) if self.arithmetic == "float" else rng.integers(-9, 10, pair)
        )
        return (real + (1j * imaginary if is_complex else 0.0)) * (rng.random(shape) < density)


class Scenario(NamedTuple):
    """One run. ``workers`` has the faulty ones."""

    seed: int
    way: str
    matrix: Matrix
    operand: str
    is_tiled: bool
    is_one_off: bool
    """Whether the execution also encodes the matrix."""
    repeats: int
    on_ec2: int
    """How many of the workers are on EC2. They are up, unless the troubles have them asleep."""
    workers: dict[int, str]
    troubles: list[str]

    @classmethod
    def draw(cls, seed):
        rng, matrix = random.Random(seed), Matrix.draw(seed // _SEEDS_A_MATRIX)
        way, n, s = rng.choices(WAYS, [5, 2, 3])[0], matrix.workers, matrix.stragglers
        can_be_sparse = matrix.arithmetic == "float" and matrix.product != "gram" and not matrix.is_summed
        operand = rng.choices(["vector", "batch", "sparse"], [3, 1, can_be_sparse])[0]
        is_tiled = rng.random() < 0.2
        is_one_off = way == "execution" and not matrix.is_summed and rng.random() < 0.3
        repeats = 2 if not is_one_off and rng.random() < 0.1 else 1  # The second has a history to go by.

        failing = rng.randint(s + 1, n) if rng.random() < 0.15 else rng.choice([s, rng.randint(0, s)])
        workers = {i: "late" for i in range(n) if rng.random() < 0.15}
        workers |= {i: rng.choice(FAILING) for i in rng.sample(range(n), failing)}
        troubles = [name for name in TROUBLES[way] if rng.random() < _RARE.get(name, 0.2)]
        has_instances = way != "local" and ("instances asleep" in troubles or rng.random() < 0.1)
        on_ec2 = rng.randint(1, min(n, 2)) if has_instances else 0
        return cls(seed, way, matrix, operand, is_tiled, is_one_off, repeats, on_ec2, workers, troubles)

    def having(self, *faults):
        """List the workers that have one of these faults."""
        return sorted(worker for worker, fault in self.workers.items() if fault in faults)

    @property
    def has_too_many_failing(self):
        return len(self.having(*FAILING)) > self.matrix.stragglers

    @property
    def timeout(self):
        """Seconds: ample, unless the run may have to wait for all of them."""
        return 8 if self.has_too_many_failing else 40 if "store outage" in self.troubles else 200

    def operand_and_product(self, A):
        """Draw x, and give it with scipy's product."""
        rng, matrix = np.random.default_rng([1, self.seed]), self.matrix
        shape = [A.shape[matrix.product != "ATx"]] + [rng.integers(1, 4)] * (self.operand != "vector")
        x = matrix.entries(rng, shape, 0.4 if self.operand == "sparse" else 1, rng.random() < 0.15)
        y = A.T @ x if matrix.product == "ATx" else A @ x
        return sp.csc_array(
            x
        ) if self.operand == "sparse" else x, A.conj().T @ y if matrix.product == "gram" else y
