"""Putting y together from decoded stripes, and saying how far to trust it."""

from collections.abc import Iterator, Sequence

import numpy as np
from msgspec.structs import replace

from kofn._types import Array
from kofn.coding import digits
from kofn.coding.digits import WHOLE_BITS
from kofn.coding.exact import COLUMN_BITS
from kofn.coding.noise import LostDigits
from kofn.coding.scaling import ZERO
from kofn.errors import InaccurateProduct
from kofn.pipeline.decode.answers import Answer
from kofn.pipeline.decode.decoder import Decoder, Judge
from kofn.pipeline.decode.decoder_view import DecoderView
from kofn.pipeline.model.job import Job
from kofn.pipeline.model.messages import Adder
from kofn.pipeline.model.report import BEYOND_DOUBLES, Report

_LIARS = (
    "Hedged keeps every digit of honest workers, but its check too is relative to the largest entry of x, "
    "and does not guard small outputs against a liar"
)
_CURE = (
    'Encode the matrix with scheme="hedged"{}, or scale it so that the entries of x are of like size. '
    + _LIARS
)

NOISY = (
    "some outputs have lost their digits: many entries of x are under 1e-8 of the largest, whose rounding "
    f"errors coding spreads to all outputs. {_CURE.format('')}"
)
ROUNDED = (
    "some outputs may have lost their digits: many entries of x are under 1e-8 of others, which multiply "
    f"entries of the matrix that are too small for {COLUMN_BITS}-bit fixed point. "
    + _CURE.format(" and without exact or privacy")
)
CUT_SHORT = (
    f"some entries of x have lost their digits: exact arithmetic keeps {digits.ENTRY_BITS} bits only of "
    f"those above 2^-{digits.WIDEST_SPAN} of the largest. {_CURE.format(' and without exact or privacy')}"
)
HIDDEN = (
    "some outputs may have lost their digits: many entries of x are far below the largest, and hiding works "
    f"in fixed point, with {digits.HIDDEN_BITS - 1} bits of x's largest entry and {COLUMN_BITS} of a "
    "column's norm. Scale the matrix so that x's entries are of like size, or multiply the faint ones apart"
)
CLEARED = (
    "true entries of the sparse product have likely been dropped: they are as small as the rounding errors "
    "of coding, which are cleared, and which of them are lost depends on the workers that answer. Encode the "
    f'matrix with scheme="hedged". {_LIARS}'
)
LOST_DIGITS = (NOISY, ROUNDED, CUT_SHORT, HIDDEN, CLEARED)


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


class Assembly:
    """One attempt at y, from answers that are sound and enough. Some may lie in ``y`` already."""

    adder: Adder | None = None
    """Adds up the sums that the workers have left in the store, where the job shares them."""

    def __init__(
        self,
        view: DecoderView,
        job: Job,
        decoder: Decoder,
        judge: Judge,
        answers: Sequence[Answer],
        y: Array | None,
    ) -> None:
        self._y = y
        self.error: float | None = None
        """The estimate, once all of y has passed."""
        self._view = view
        self._job = job
        self._decoder = decoder
        self._judge = judge
        self._answers = answers
        self._condition = decoder.condition(answers)
        self._integers = job.integers
        self._is_plain = not (view.arithmetic.scales_columns or job.exponents.any())
        """Whether nothing was scaled. Such a product cannot overflow."""
        self._overflowed = False
        self._projected: list[Array] = []
        self._lost_digits: LostDigits | None = None
        if job.spread and job.spread.wide.any():
            self._lost_digits = LostDigits(job.spread.wide, job.spread.loudest)

    def whole(self) -> Array:
        """y, in memory."""
        shape, dtype = self._job.output
        new = np.zeros if self._view.overlaps else np.empty
        y: Array = new((shape[0], len(self._job.exponents)), dtype) if self._y is None else self._y
        for number, stripe in enumerate(self._view.stripes):
            own = y[slice(*stripe.outputs)]
            if self._view.overlaps:
                own += self._stripe(number, np.empty_like(own))
                self._watch_range(own)
            else:
                self._stripe(number, own)
        if self._lost_digits and self._view.overlaps:
            self._lost_digits.add(y, self._whole_norms(len(y)))
        self._check()
        return y.reshape(shape)

    def rows(self) -> Iterator[Array]:
        """y in order, a stripe at a time where the stripes allow it. The last step checks the whole."""
        if self._view.overlaps:
            yield self.whole()
            return
        _, dtype = self._job.output
        for number, stripe in enumerate(self._view.stripes):
            start, stop = stripe.outputs
            yield self._stripe(number, np.empty((stop - start, len(self._job.exponents)), dtype))
        self._check()

    def describe(self, report: Report) -> Report:
        if self.error is None:
            return report
        notes, warnings = list(report.notes), list(report.warnings)
        if self._integers:
            notes.append(_INTEGER_NOTES[self._integers])
        if self._integers == "exact" and BEYOND_DOUBLES in warnings:  # Its sums were not made in doubles.
            warnings.remove(BEYOND_DOUBLES)
        if self.error > DOUBTFUL_ERROR:
            warnings.append(self._doubt(self.error))
        if not self._view.arithmetic.scales_columns and (power := self._job.exponents.max(initial=0)) > 0:
            warnings.append(
                f"x was divided by 2^{power} so that neither the product nor its check could overflow, and "
                f"terms below 2^{power - 1022} have lost digits; scale x or the matrix down"
            )
        if self._job.spread and self._job.spread.cut_short:
            warnings.append(CUT_SHORT)
        elif self._lost_digits and self._lost_digits.is_serious:
            warnings.append(
                HIDDEN if self._view.code.parties else ROUNDED if self._view.code.exact else NOISY
            )
        elif self._job.columns and self._job.columns.is_wide:
            warnings.append(NOISY)
        elif self._decoder.has_cleared_true_entries:
            warnings.append(CLEARED)
        if self._overflowed:
            warnings.append("some entries of the product overflow, and are infinite; scale x down")
        return replace(
            report, condition=self._condition, error_estimate=self.error, notes=notes, warnings=warnings
        )

    def _stripe(self, number: int, out: Array) -> Array:
        self._projected += self._decoder.stripe(self._answers, number, out)
        if self._job.manifest.conjugates(self._job.product):
            np.subtract(0.0, out.imag, out=out.imag)
        if not self._is_plain:
            self._watch_range(out)
        if self._lost_digits and not self._view.overlaps:
            self._lost_digits.add(out, self._view.norms(self._view.stripes[number]))
        return out

    def _whole_norms(self, length: int) -> Array:
        """Where stripes add to the same outputs, the heaviest part of a column stands for it."""
        norms = np.full(length, ZERO, np.int32)
        for stripe in self._view.stripes:
            own = norms[slice(*stripe.outputs)]
            np.maximum(own, self._view.norms(stripe), out=own)
        return norms

    def _watch_range(self, y: Array) -> None:
        parts = y.view(float)
        largest = max(parts.max(initial=0), -parts.min(initial=0))
        self._overflowed |= not largest < np.inf
        if self._integers and not largest < 2.0**WHOLE_BITS:
            self._integers = "beyond"

    def _check(self) -> None:
        """Make the whole check again, on what was decoded."""
        residual, typical = self._judge.residuals(self._projected)
        error = self._view.arithmetic.error(self._condition, typical, self._view.longest)
        if not (residual <= USELESS_ERROR and error <= USELESS_ERROR):
            raise InaccurateProduct(self._doubt(max(residual, error)))
        self.error = 0.0 if self._integers == "exact" else error

    def _doubt(self, error: float) -> str:
        code = self._view.code
        if code.exact:
            return f"the product may be off by {error:.0e} of ‖a_j‖₁‖x‖∞, in {COLUMN_BITS}-bit fixed point"
        return (
            f"the product may be off by {error:.0e} of ‖a_j‖₁‖x‖∞: the {code.scheme} code of the "
            f"workers that answered has condition number {self._condition:.1e}. "
            "Use the min-weight scheme, fewer stragglers or exact arithmetic"
        )
