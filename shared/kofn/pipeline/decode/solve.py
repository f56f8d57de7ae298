"""Solving for the blocks' products, from the results of any k workers."""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np
import scipy.sparse as sp

from kofn._types import CSR, Array
from kofn.coding.noise import lost_true_entries, noise_floor
from kofn.coding.sparse import selector
from kofn.pipeline.decode.answers import Answer, SparseAnswer
from kofn.pipeline.decode.coded_view import CodedView
from kofn.pipeline.model.job import Job
from kofn.storage.parallel import in_parallel

A = TypeVar("A", bound=Answer)


class Inferred(NamedTuple):
    """What a decodable set of answers implies for Freivalds's check."""

    targets: Array
    """Each block's projected product, if the answers are right."""
    weights: Array
    """The weights of the whole check that suits these answers best."""
    expected: Array
    """What ``targets``, times those weights, must add up to."""
    tolerance: float
    """What the whole check may allow, and still notice any lie that a fault localisation would be sure to."""
    rounding: float
    """The most that the answers' rounding can add up to in the whole check."""
    margin: float
    """How far the answers' own rounding can move what ``targets`` predict of a result."""


class Solver:
    """The decoder of the paper's schemes: it inverts the generator's rows for the workers that answered.

    This is the decoding step of Algorithms 1 and 2. ``Decoder`` describes each method.
    """

    def __init__(self, view: CodedView, job: Job) -> None:
        self._view = view
        self._job = job
        self.has_cleared_true_entries = False

    def enough(self, answers: Sequence[Answer]) -> bool:
        return self._view.can_decode([answer.worker for answer in answers])

    def condition(self, answers: Sequence[Answer]) -> float:
        return self._solved(answers)[2]

    def infer(self, answers: Sequence[Answer]) -> Inferred:
        view, job, arithmetic = self._view, self._job, self._view.arithmetic
        answers, inverse, _ = self._solved(answers)
        tasks, projected = _tasks(answers), np.concatenate([answer.projected for answer in answers])
        slacks, targets = view.slacks[tasks], arithmetic.matmul(inverse, projected)
        if view.code.exact:
            return Inferred(targets, job.weights, job.target, tolerance=0.0, rounding=0.0, margin=0.0)
        # One step of refinement, as the inverse has more rounding than the answers.
        targets += inverse @ (projected - view.code.generator[tasks] @ targets)
        # A lie counts in a whole check with its task's weight, so the lightest sets the tolerance.
        weights, expected = job.weights, job.target
        weighted = abs(weights @ inverse) * slacks
        if job.spares:
            for own, target in zip(job.spares.weights, job.spares.expected, strict=True):
                other = abs(own @ inverse) * slacks
                if other.min() * weighted.sum() > weighted.min() * other.sum():
                    weights, expected, weighted = own, target, other
        margin = 3 * view.widest * (abs(inverse) @ slacks).max()
        return Inferred(targets, weights, expected, weighted.min(), weighted.sum(), margin)

    def predict(self, answers: Sequence[Answer], targets: Array) -> tuple[Array, Array]:
        """What any answers' projected rows should be, and the slack of each."""
        view, tasks = self._view, _tasks(answers)
        return view.arithmetic.matmul(view.code._coefficients()[tasks], targets), view.slacks[tasks]

    def stripe(self, answers: Sequence[Answer], number: int, out: Array) -> list[Array]:
        view, job, arithmetic = self._view, self._job, self._view.arithmetic
        stripe, blocks = view.stripes[number], view.code.blocks
        answers, inverse, _ = self._solved(answers)
        coded = np.concatenate(list(in_parallel(lambda answer: answer.values(number), answers, job.readers)))
        decoded = arithmetic.matmul(inverse[:blocks], coded.reshape(inverse.shape[1], -1))
        decoded = decoded.reshape(blocks, stripe.height, -1)
        key = view.key(stripe)
        if view.mixes:
            self._clear_zeros(decoded, answers, inverse, key.terms)
        dealt = arithmetic.restore(decoded, key.exponents, job.exponents, job.complex_x)
        dealt = dealt.reshape(-1, dealt.shape[2]).astype(out.dtype, copy=False)
        np.take(dealt, key.places[: len(out)], axis=0, out=out, mode="clip")  # "raise" would buffer ``out``.
        return [arithmetic.inner(view.freivalds_vector(number), decoded)]

    def tile(self, answers: Sequence[SparseAnswer], number: int, panel: int) -> tuple[CSR, list[Array]]:
        view, columns, own = self._view, self._job.columns, self._job.spec.panels[panel]
        assert columns is not None
        stripe, key = view.stripes[number], view.key(view.stripes[number])
        answers, inverse, _ = self._solved(answers)
        coded = sp.vstack(list(in_parallel(lambda answer: answer.tile(number, panel), answers)), format="csr")
        floors = view.mixes * self._floors(answers, inverse, np.minimum(key.terms, columns.longest))
        peaks, blocks = columns.peaks[own.start : own.stop], []
        for q in range(view.code.blocks):
            # Solving leaves noise wherever any of the combined columns has an entry.
            block = selector(inverse[q], stripe.height) @ coded
            floor = np.repeat(np.broadcast_to(floors[q, :, 0], stripe.height), np.diff(block.indptr))
            block.data[abs(block.data) < floor * peaks[block.indices]] = 0
            block.eliminate_zeros()
            blocks.append(block.copy())  # Without the room that the noise took.
        # Where no single term is as small as the floor, only terms that cancel can have been cleared.
        if not self.has_cleared_true_entries and stripe.faintest * columns.faintest < floors.max():
            rows = view.code.generator[_tasks(answers)]
            self.has_cleared_true_entries = lost_true_entries(coded, rows, blocks, floors[:, :, 0], peaks)
        dealt = sp.vstack(blocks, format="csr")
        reduced = (dealt @ columns.w[own.start : own.stop, None]).reshape(len(blocks), stripe.height, 1)
        projected = view.arithmetic.inner(view.freivalds_vector(number), reduced)
        return dealt[key.places[: stripe.outputs[1] - stripe.outputs[0]]], [projected]

    def _clear_zeros(self, decoded: Array, answers: Sequence[Answer], inverse: Array, terms: Array) -> None:
        """Set to 0 what may be mere noise. Only a vector with zeros has structural zeros to restore."""
        job = self._job
        if job.spread is None or not (has_zeros := job.spread.nonzeros < job.spec.shape[0]).any():
            return
        floor = self._floors(answers, inverse, np.minimum(terms, job.spread.nonzeros.max()))
        decoded[abs(decoded) < floor * (job.peaks * has_zeros)] = 0

    def _floors(self, answers: Sequence[Answer], inverse: Array, terms: Array) -> Array:
        return noise_floor(inverse, self._view.code.generator[_tasks(answers)], terms[:, None])

    def _solved(self, answers: Sequence[A]) -> tuple[list[A], Array, float]:
        ordered = sorted(answers, key=lambda answer: answer.worker)
        return ordered, *self._view.invert(tuple(answer.worker for answer in ordered))


def _tasks(answers: Sequence[Answer]) -> list[int]:
    return [task for answer in answers for task in answer.assignment.tasks]
