"""Freivalds's check, which tells sound results from wrong ones in O(t + r) unless one is wrong.

Each result is projected on a secret random vector, the Freivalds vector, which leaves one number for each
task and vector. Any decodable set of these gives the projected product of every block, and the *whole check*
compares their weighted sum with v·x. If it holds, those numbers are right, and every result can be compared
with them. If it does not, *fault localisation* works them out from the blocks' own check vectors instead,
which takes about as long as a product.

The whole check may fail on rounding alone, though rarely, and a stall starts a fault localisation too. So a
product that cannot read the blocks' check vectors goes on, for as long as rounding explains all that it sees.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np

from kofn._types import Array
from kofn.errors import DamagedRecord, NotFound
from kofn.pipeline.decode.answers import Answer
from kofn.pipeline.decode.coded_view import CodedView
from kofn.pipeline.decode.decoder import Judge
from kofn.pipeline.decode.solve import Solver
from kofn.pipeline.model.job import Job


class Checker(Judge):
    """Judges the answers of a coded job by Freivalds's check. ``Judge`` describes each method.

    Args:
        view: The stripes, with their Freivalds vectors.
        job: The product that the answers belong to.
        decoder: Infers each block's projected product from the answers.
        x: Gives the vectors that were multiplied, as (inputs, vectors). Only fault localisation calls it.
    """

    def __init__(self, view: CodedView, job: Job, decoder: Solver, x: Callable[[], Array]) -> None:
        self.targets: Array | None = None
        """Each block's projected product, once it is known."""
        self._margin = 0.0  # How far beyond its slack a sound result may lie from what the targets predict.
        self._view = view
        self._job = job
        self._decoder = decoder
        self._x = x

    @property
    def can_localise(self) -> bool:
        return self.targets is None and self.damage is None

    def review(self, answers: list[Answer]) -> list[int]:
        if self.targets is None:
            self._check_whole(answers)
        return [] if self.targets is None else self._judge(answers, self.targets)

    def suffice(self, sound: Sequence[Answer]) -> bool:
        return self._decoder.enough(sound)

    def what_came(self, answers: Sequence[Answer]) -> str:
        sound = sum(answer.sound for answer in answers)
        if sound >= self._view.code.threshold:
            return f"the generator's rows lack full rank for the {sound} results that came"
        return f"{sound} of the {self._view.code.threshold} results needed came"

    def localise_faults(self) -> None:
        x = self._x()
        try:
            self.targets, self._margin = self._view.block_targets(x), 0.0
        except (DamagedRecord, NotFound) as error:
            self.damage = error

    def residuals(self, projected: list[Array]) -> tuple[float, float]:
        assert self.targets is not None
        total = reduce(self._view.arithmetic.add, projected)
        # Masks are not decoded, so their targets stand in.
        blocks = np.concatenate([total, self.targets[len(total) :]])
        residual = self._residual(blocks, self._job.weights, self._job.target)
        return residual, residual / math.sqrt(len(self.targets))

    def _residual(self, projected: Array, weights: Array, expected: Array) -> float:
        arithmetic = self._view.arithmetic
        gap = arithmetic.distance(arithmetic.matmul(weights[None], projected), expected)
        return float((gap / self._job.peaks).max())

    def _check_whole(self, answers: list[Answer]) -> None:
        liars = self._job.history.liars
        if not self._decoder.enough(answers):
            return
        trusted = [answer for answer in answers if answer.worker not in liars]
        basis = trusted if not liars or self._decoder.enough(trusted) else answers
        with np.errstate(all="ignore"):
            inferred = self._decoder.infer(basis)
            residual = self._residual(inferred.targets, inferred.weights, inferred.expected)
        if residual <= inferred.tolerance:
            self.targets, self._margin = inferred.targets, inferred.margin
            return
        # With a known liar in the basis, waiting is cheaper than fault localisation.
        if basis is trusted and not self.damage:
            self.localise_faults()
        if self.damage:
            if not residual <= inferred.rounding:
                raise self.damage
            self.targets, self._margin = inferred.targets, inferred.margin

    def _judge(self, answers: list[Answer], targets: Array) -> list[int]:
        if not (answers := [answer for answer in answers if not answer.sound]):
            return []
        predicted, slacks = self._decoder.predict(answers, targets)
        projected = np.concatenate([answer.projected for answer in answers])
        with np.errstate(all="ignore"):
            gaps = (self._view.arithmetic.distance(projected, predicted) / self._job.peaks).max(axis=1)
        firsts = np.cumsum([0] + [len(answer.projected) for answer in answers[:-1]])
        excesses = np.maximum.reduceat(gaps - slacks, firsts).tolist()
        if not self.damage and any(0 < excess <= self._margin for excess in excesses):
            self.localise_faults()
            return self.review(answers)
        for answer, excess in zip(answers, excesses, strict=True):
            answer.sound = excess <= self._margin
        return sorted({answer.worker for answer in answers if not answer.sound})
