"""Judging each party's part of a hidden product as a hedged one, and interpolating the parts."""

from collections.abc import Sequence
from functools import partial, reduce

import numpy as np

from kofn._types import CSR, Array
from kofn.coding import shamir
from kofn.coding.exact import CHECK, CHECKS
from kofn.kernels import dense
from kofn.kernels.residues import NUMBER, from_lanes, lanes
from kofn.pipeline.decode.answers import Answer, SparseAnswer
from kofn.pipeline.decode.decoder import Judge
from kofn.pipeline.decode.join import Joiner
from kofn.pipeline.decode.party_view import PartyView
from kofn.pipeline.decode.vote import Voter
from kofn.pipeline.model.job import Job


class PartyJudge(Judge):
    """Has a ``Voter`` judge each party by itself. ``Judge`` describes each method."""

    def __init__(self, view: PartyView, job: Job) -> None:
        self.voters = [Voter(view, job, party) for party in range(view.parties.count)]
        self._view, self._parties = view, view.parties

    @property
    def passed(self) -> tuple[int, ...]:
        """The parties whose whole results have passed the check, as far as they are needed."""
        found = [party for party, voter in enumerate(self.voters) if voter.chosen is not None]
        return tuple(found[: self._parties.needed])

    def review(self, answers: list[Answer]) -> list[int]:
        by_party = [[a for a in answers if a.worker in members] for members in self._parties.members]
        wrong = [i for voter, own in zip(self.voters, by_party, strict=True) for i in voter.review(own)]
        self.doubts = [doubt for voter in self.voters for doubt in voter.doubts]
        if wrong or not self.suffice(()):
            return wrong
        unsettled = (party for party, voter in enumerate(self.voters) if voter.chosen is None)
        return [i for party in unsettled for i in self._contradicting(party, by_party[party])]

    def suffice(self, sound: Sequence[Answer]) -> bool:
        return len(self.passed) == self._parties.needed

    def what_came(self, answers: Sequence[Answer]) -> str:
        return f"{len(self.passed)} of the {self._parties.needed} parties that are needed gave a sound result"

    def residuals(self, projected: list[Array]) -> tuple[float, float]:
        return 0.0, 0.0  # An exact result passes only without any.

    def _contradicting(self, party: int, answers: list[Answer]) -> list[int]:
        """Judge a party that y does without. The others' projections tell what each of its own must be."""
        if not answers:
            return []
        residues, passed, terms = self._view.residues, self.passed, []
        for other, weight in zip(passed, shamir.weights(passed, residues.primes, party), strict=True):
            rows = np.zeros((len(self._view.pieces.parts), answers[0].projected.shape[1]), CHECK)
            for answer, numbers in (self.voters[other].chosen or {}).items():
                rows[[answer.assignment.tasks[i] for i in numbers]] = answer.projected[list(numbers)]
            for_each_check = np.tile(lanes(np.asarray(weight)), CHECKS)
            terms.append(residues.multiply(rows, from_lanes(for_each_check)))
        right = reduce(residues.add, terms)
        for answer in answers:
            answer.sound = np.array_equal(answer.projected, right[answer.assignment.tasks])
        return sorted({answer.worker for answer in answers if not answer.sound})


class Interpolator:
    """The decoder of a hidden product. It adds the results with Lagrange's weights; see ``Decoder``."""

    has_cleared_true_entries = False

    def __init__(self, view: PartyView, job: Job, judge: PartyJudge) -> None:
        self._view, self._job, self._judge = view, job, judge
        self._joiners = [Joiner(view, job, voter) for voter in judge.voters]

    def condition(self, answers: Sequence[Answer]) -> float:
        return 1.0

    def stripe(self, answers: Sequence[Answer], number: int, out: Array) -> list[Array]:
        view, parties = self._view, self._judge.passed
        stripe = view.stripes[number]
        total = np.zeros((stripe.height, self._job.target.shape[1]), NUMBER)

        def add(sums: Array, values: Array, weight: Array, rows: slice) -> None:
            view.residues.add_multiple(sums[rows], values[rows], weight)

        for party, weight in zip(parties, shamir.weights(parties, view.residues.primes), strict=True):
            for values, place in self._joiners[party].chosen_rows(answers, number):
                dense.by_rows(partial(add, total[place : place + len(values)], values, weight), values)
        if len(out):
            self._joiners[0].restore(stripe, total, 0, out)
        return []

    def tile(self, answers: Sequence[SparseAnswer], number: int, panel: int) -> tuple[CSR, list[Array]]:
        raise NotImplementedError("exact arithmetic has no sparse product")
