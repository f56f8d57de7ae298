"""Telling sound results from wrong ones, in O(t + r) unless somebody lies.

Each result is reduced by the probe to one number for each task and vector. Any decodable set of these
gives the probed product of every block, and the *whole check* compares their weighted sum with v·x. If it
holds, those numbers are right, and every result can be compared with them. If it does not, an *audit*
works them out from the blocks' own check vectors instead, which takes about as long as a product.
"""

from collections.abc import Callable

import numpy as np

from kofn._types import Array
from kofn.pipeline.decode import Decoder
from kofn.pipeline.job import Job
from kofn.pipeline.side import Side
from kofn.pipeline.tally import Tally


class Checker:
    """Marks the tally's answers as sound, or takes them out of it."""

    def __init__(self, side: Side, job: Job, tally: Tally, decoder: Decoder, x: Callable[[], Array]) -> None:
        self.targets: Array | None = None
        """Each block's probed product, once it is known."""
        self.has_failed = False
        """Whether the whole check has."""
        self._margin = 0.0  # How far beyond its slack a sound result may lie from what the targets predict.
        self._side = side
        self._job = job
        self._tally = tally
        self._decoder = decoder
        self._x = x

    def review(self) -> None:
        """Judge whatever can be judged by now."""
        if self.targets is None:
            self._check_whole()
        if self.targets is not None:
            self._judge(self.targets)

    def audit(self) -> None:
        """Judge every answer, now and from now on, by itself."""
        self.targets, self._margin = self._side.block_targets(self._x()), 0.0
        self._judge(self.targets)

    def residual(self, probed: Array) -> float:
        """How far the blocks' probed products are from passing the whole check, as a share of x's peak."""
        weights, arithmetic = self._job.weights, self._side.arithmetic
        gap = arithmetic.distance(arithmetic.matmul(weights[None], probed), self._job.target)
        return float((gap / self._job.peaks).max())

    def _check_whole(self) -> None:
        answers, liars = self._tally.answers, self._job.standing.liars
        if not self._decoder.enough(answers):
            return
        trusted = [answer for answer in answers if answer.worker not in liars]
        basis = trusted if not liars or self._decoder.enough(trusted) else answers
        with np.errstate(all="ignore"):
            inferred = self._decoder.infer(basis)
            passed = self.residual(inferred.targets) <= inferred.tolerance
        self.has_failed |= not passed
        if passed:
            self.targets, self._margin = inferred.targets, inferred.margin
        elif basis is trusted:
            self.audit()
        # Otherwise a known liar is the likely cause, and waiting for others is cheaper than an audit.

    def _judge(self, targets: Array) -> None:
        answers = [answer for answer in self._tally.answers if not answer.sound]
        if not answers:
            return
        predicted, slacks = self._decoder.predict(answers, targets)
        probed = np.concatenate([answer.probed for answer in answers])
        with np.errstate(all="ignore"):
            gaps = (self._side.arithmetic.distance(probed, predicted) / self._job.peaks).max(axis=1)
        firsts = np.cumsum([0] + [len(answer.probed) for answer in answers[:-1]])
        excesses = np.maximum.reduceat(gaps - slacks, firsts).tolist()
        if any(0 < excess <= self._margin for excess in excesses):
            self.audit()
            return
        for answer, excess in zip(answers, excesses, strict=True):
            if excess <= 0:
                answer.sound = True
            elif answer in self._tally.answers:  # Unless it went with another answer of the same worker.
                self._tally.reject(answer.worker, "its result failed the check")
