"""The decoder: check each result as it comes, and solve for the product once enough are sound."""

import logging
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from msgspec.structs import replace

from kofn._types import Array, Bytes
from kofn.coding.exact import COLUMN_BITS, WHOLE_BITS
from kofn.errors import DamagedRecord, DeadlineExceeded, InaccurateProduct, NotFound, TooManyFailures
from kofn.pipeline.code import arithmetic_of
from kofn.pipeline.job import Job, Secrets
from kofn.pipeline.messages import Result, Spill
from kofn.pipeline.report import Report, WorkerReport, WorkerState
from kofn.storage import keys, records

_log = logging.getLogger(__name__)

POOR_CONDITION = 1e5
"""Above this, one more result is worth a short wait."""
DOUBTFUL_ERROR = 1e-8
"""Above this estimate, the product comes with a warning."""
USELESS_ERROR = 1e-3
"""Above this estimate, there is no product."""


_INTEGER_NOTES = {
    "exact": "the inputs are integers, and so is the product, exactly",
    "beyond": (
        "the integers are outside the exact range (column 1-norms up to 2^47; x and the product below "
        "2^53), so they were rounded as floats are"
    ),
}


class _Wrong(Exception):
    """Why a result cannot be used."""


class Decoder:
    """Collects the answers to one job. Only a worker's first answer counts."""

    def __init__(self, secrets: Secrets, job: Job) -> None:
        self.job = job
        self.heard: dict[int, WorkerReport] = {}
        self._secrets = secrets
        self._code = job.manifest.encoding.code
        self._arithmetic = arithmetic_of(self._code)
        self._stripes = job.stripes
        probe, _ = secrets.checks(job.manifest.encoding, self._stripes[0].product)
        self._probes = np.split(probe, np.cumsum([stripe.height for stripe in self._stripes])[:-1])
        self._slack = sum(stripe.slack for stripe in self._stripes)
        self._sound: dict[int, Result] = {}
        self._solved: tuple[list[int], Array, float] | None = None
        self._error: float | None = None
        self._integers = job.integers
        self._overflowed = False

    def offer(self, worker: int, data: Bytes) -> None:
        """Take what came from ``worker``, whatever it is."""
        if worker in self.heard or worker >= self._code.workers:
            return
        result = None
        try:
            result = records.unpack(data, Result, "its result")
            if (result.job, result.worker) != (self.job.id, worker):
                raise _Wrong("its result belongs to another job or worker")
            if result.failure is not None:
                self._note(worker, "dead", result, result.failure[:500])
                return
            self._check(result)
        except (_Wrong, DamagedRecord, NotFound) as error:
            self._note(worker, "wrong", result, str(error))
        else:
            self._sound[worker] = result
            self._note(worker, "used", result)

    @property
    def ready(self) -> bool:
        """Whether there are enough sound results. Raises once there never can be."""
        lost = [entry for _, entry in sorted(self.heard.items()) if entry.state != "used"]
        if len(lost) > self._code.stragglers:
            causes = "; ".join(f"worker {entry.worker}: {entry.cause}" for entry in lost)
            raise TooManyFailures(
                f"{len(lost)} of {self._code.workers} workers failed, and the code tolerates "
                f"{self._code.stragglers} ({causes}). Run again, or encode with more stragglers"
            )
        if len(self._sound) >= self._code.threshold:
            return True
        if time.time() > self.job.deadline:
            silent = sorted(set(range(self._code.workers)) - set(self.heard))
            raise DeadlineExceeded(
                f"{len(self._sound)} of the {self._code.threshold} results needed came within "
                f"{self.job.deadline - self.job.dispatched:.3g} s; workers {silent} did not answer. "
                "Raise the timeout, or encode with more stragglers"
            )
        return False

    def patience(self) -> float:
        """Once ready, the seconds for which one more result is worth waiting."""
        if len(self.heard) == self._code.workers or self._solve()[2] <= POOR_CONDITION:
            return 0.0
        return min(max((time.time() - self.job.dispatched) / 2, 0.05), 2.0)

    def product(self) -> Iterator[Array]:
        """The rows of y, in order, a stripe at a time. The last step checks the whole."""
        shape, dtype = self.job.output
        pieces = self._decoded_stripes()
        if sum(stop - start for start, stop in (stripe.outputs for stripe in self._stripes)) > shape[0]:
            # Ax from column shards: every shard contributes to all of y.
            total: Array = np.zeros((shape[0], len(self.job.exponents)), dtype)
            for piece, stripe in zip(pieces, self._stripes, strict=True):
                total[slice(*stripe.outputs)] += piece
                self._watch_range(total[slice(*stripe.outputs)])
            pieces = iter([total])
        for piece in pieces:
            piece = piece.conj() if self.job.manifest.conjugates(self.job.product) else piece
            yield piece.astype(dtype, copy=False).reshape(len(piece), *shape[1:])

    def describe(self, report: Report) -> Report:
        """``report`` with all that the decoder knows."""
        code = self._code
        combined: Any = code.support.any(axis=1)
        report = replace(
            report,
            deadline=self.job.deadline,
            product=self.job.product,
            scheme=code.scheme,
            threshold=code.threshold,
            pattern=[np.flatnonzero(row).tolist() for row in combined],
            workers=[self.heard.get(i) or WorkerReport(i, "late") for i in range(code.workers)],
        )
        if self._error is None:
            return report
        condition = self._solve()[2]
        doubts = [self._doubt(condition, self._error)] if self._error > DOUBTFUL_ERROR else []
        doubts += ["some entries of the product overflow, and are infinite; scale x down"] * self._overflowed
        notes = [_INTEGER_NOTES[self._integers]] if self._integers else []
        return replace(
            report,
            condition=condition,
            error_estimate=self._error,
            notes=report.notes + notes,
            warnings=report.warnings + doubts,
        )

    def _note(self, worker: int, state: WorkerState, result: Result | None, cause: str | None = None) -> None:
        zero = self.job.dispatched
        started = None if result is None or result.started is None else result.started - zero
        finished = (result.finished if result else time.time()) - zero
        self.heard[worker] = WorkerReport(
            worker, state, cause, started, finished, bool(result and result.cold)
        )
        if cause:
            _log.info("worker %d is %s: %s", worker, state, cause, extra={"job": self.job.id})

    def _values(self, result: Result, number: int) -> Array:
        """One stripe of a result, as tasks × height × vectors."""
        if self.job.spill:
            key = keys.owned(keys.spills(self.job.id, number), result.worker)
            values = records.load(self._secrets.store, key, Spill).values
        elif len(result.values) == len(self._stripes):
            values = result.values[number]
        else:
            raise _Wrong(f"its result has {len(result.values)} stripes, not {len(self._stripes)}")
        tasks, height, vectors = self._code.tasks, self._stripes[number].height, self.job.expected.shape[1]
        if values.shape != (tasks * height, vectors) or not _same_kind(values, self.job.expected):
            raise _Wrong(
                f"its result is {values.dtype} of shape {values.shape}, "
                f"not {self.job.expected.dtype} of shape {(tasks * height, vectors)}"
            )
        return values.reshape(tasks, height, vectors)

    def _probed(self, number: int, values: Array) -> Array:
        """The probe's inner products with a stack of height × vectors matrices."""
        count, height, vectors = values.shape
        side_by_side = values.transpose(1, 0, 2).reshape(height, count * vectors)
        return self._arithmetic.matmul(self._probes[number][None], side_by_side).reshape(count, vectors)

    def _check(self, result: Result) -> None:
        arithmetic, rows = self._arithmetic, self._code.rows(result.worker)
        expected = arithmetic.matmul(rows, self.job.expected)
        seen = np.zeros_like(expected)
        with np.errstate(all="ignore"):
            for number in range(len(self._stripes)):
                seen = arithmetic.add(seen, self._probed(number, self._values(result, number)))
            allowed = self._slack * abs(rows).sum(axis=1, keepdims=True, dtype=float)
            if not (arithmetic.distance(seen, expected) <= allowed).all():
                raise _Wrong("its result failed the check")

    def _solve(self) -> tuple[list[int], Array, float]:
        """The sound workers, the matrix that decodes their results, and its condition number."""
        used = sorted(self._sound)
        if self._solved is None or self._solved[0] != used:
            self._solved = used, *self._arithmetic.invert(self._code.rows(*used))
        return self._solved

    def _decoded_stripes(self) -> Iterator[Array]:
        arithmetic, job, blocks = self._arithmetic, self.job, self._code.blocks
        used, inverse, condition = self._solve()
        seen = np.zeros_like(job.expected[:blocks])
        for number, stripe in enumerate(self._stripes):
            try:
                coded = np.concatenate([self._values(self._sound[i], number) for i in used])
            except _Wrong as fault:
                raise InaccurateProduct(f"a worker changed its result after the check: {fault}") from None
            decoded = arithmetic.matmul(inverse[:blocks], coded.reshape(len(coded), -1))
            decoded = decoded.reshape(blocks, *coded.shape[1:])
            seen = arithmetic.add(seen, self._probed(number, decoded))
            key = self._secrets.key(job.manifest.encoding, stripe)
            dealt = arithmetic.restore(decoded, key.exponents, job.exponents, job.complex_x)
            y = np.empty((key.order.size, dealt.shape[2]), dealt.dtype)
            y[key.order] = dealt
            self._watch_range(y)
            yield y[: stripe.outputs[1] - stripe.outputs[0]]
        residual = float(arithmetic.distance(seen, job.expected[:blocks]).max())
        error = arithmetic.error(condition, residual, max(stripe.longest for stripe in self._stripes))
        if not (residual <= USELESS_ERROR and error <= USELESS_ERROR):
            raise InaccurateProduct(self._doubt(condition, max(residual, error)))
        self._error = 0.0 if self._integers == "exact" else error

    def _watch_range(self, y: Array) -> None:
        largest = abs(y.view(float)).max(initial=0)
        self._overflowed |= not largest < np.inf
        if self._integers and not largest < 2.0**WHOLE_BITS:
            self._integers = "beyond"

    def _doubt(self, condition: float, error: float) -> str:
        if self._code.exact:
            return f"the product may be off by {error:.0e} of ‖a_j‖₁‖x‖∞, in {COLUMN_BITS}-bit fixed point"
        return (
            f"the product may be off by {error:.0e} of ‖a_j‖₁‖x‖∞: the {self._code.scheme} code of the "
            f"workers that answered has condition number {condition:.1e}. "
            "Use the min-weight scheme, fewer stragglers or exact arithmetic"
        )


def _same_kind(values: Array, expected: Array) -> bool:
    """A real stripe of a complex matrix may give real values."""
    return bool(values.dtype == expected.dtype or (values.dtype == float and expected.dtype == complex))
