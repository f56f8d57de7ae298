"""The report of a run: its state, its times, and what each worker did."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Literal, get_args

from msgspec import Struct
from msgspec.structs import asdict, replace

from kofn import errors
from kofn._surroundings import SYSTEM_CLOCK, Clock
from kofn.coding.digits import WHOLE_BITS
from kofn.pipeline.model.injected_faults import InjectedFaults
from kofn.pipeline.model.products import Product

WorkerState = Literal["used", "unused", "late", "dead", "wrong"]
"""A result is "unused" if it was sound, but the run ended without a product."""

_WAY_OUT = (
    "For the exact result, split x or the matrix into smaller integers, as divmod(x, 2**12) does, multiply "
    'the parts with scheme="hedged", and join the products as Python\'s integers (docs/accuracy.md#integers)'
)
BEYOND_DOUBLES = (
    "the last digits may be wrong: the inputs are integers, and the result or a sum on the way to it can "
    f"reach 2^{WHOLE_BITS}, beyond which doubles do not hold every integer. {_WAY_OUT}"
)
BEYOND_FIXED_POINT = (
    "the last digits may be wrong: the inputs are integers, but exact arithmetic rounds a column whose "
    f"1-norm is above 2^47. {_WAY_OUT}"
)
INTEGER_WARNINGS = (BEYOND_DOUBLES, BEYOND_FIXED_POINT)


class WorkerReport(Struct, frozen=True):
    """One worker's part in a run. Times are in seconds after dispatch."""

    worker: int
    state: WorkerState
    cause: str | None = None
    started: float | None = None
    finished: float | None = None
    cold: bool = False
    kind: str | None = None
    """On a stack, "lambda", "ec2" or "outside"."""
    reserve: bool = False
    """Whether it was held in reserve and got no order. It then counts as late."""
    checked: bool = True
    """False while its result waits for the check."""
    kernel: str | None = None
    """What it multiplied with, as ``kofn.kernel()`` names it."""


class Cover(Struct, frozen=True):
    """An order for copies of other workers' pieces. Times are in seconds after dispatch."""

    worker: int
    owners: list[int]
    """The workers that it stood in for."""
    round: int
    """In round 0, the copies went with the worker's own share."""
    state: WorkerState
    sent: float
    finished: float | None = None


class PcaReport(Struct, frozen=True):
    """How far an execution's PCA has got."""

    components: int
    stage: str = "reading"
    passes: int = 0
    converged: int = 0
    """How many of the components have."""
    found: dict[str, Any] = {}
    """Once it is done, what ``PrincipalComponents.summary`` gives, apart from the remarks."""


class Report(Struct, frozen=True):
    """The record of a run, while it goes on or after it has ended.

    The fields that are not listed here are described where they are declared.

    Args:
        id: The name of the run.
        matrix: What messages call the matrix.
        started: When the run began, in seconds since the epoch, as are ``dispatched`` and ``deadline``.
        state: Whether the run goes on, or how it ended.
        product: "ATx", "Ax", "gram" or "pca". It is None for a run that only encodes.
        threshold: How many workers' results decode.
        workers: One entry for each worker.
        condition: The condition number of the system that was solved to decode.
        error_estimate: The estimated error of an output, relative to its column's 1-norm times the largest
            entry of x.
        notes: What kofn guessed about the inputs, and other remarks.
        warnings: Reasons to doubt the product or the encoding.
        result: The URI of y or of a PCA's file, if an execution stored it.
        error: The name of the exception that ended the run. ``cause`` is its message.
        covers: The orders for copies of other workers' pieces.
        drill: The faults that were injected.
    """

    id: str
    matrix: str
    started: float
    state: Literal["running", "done", "failed", "cancelled"] = "running"
    execution: str | None = None
    """The name of the Step Functions execution, if the run is one."""
    deadline: float | None = None
    product: str | None = None
    scheme: str | None = None
    threshold: int | None = None
    pattern: list[list[int]] = []
    """The blocks that each worker combines, or the pieces that it holds."""
    workers: list[WorkerReport] = []
    stages: dict[str, float] = {}
    """The seconds that each stage took, in order."""
    condition: float | None = None
    error_estimate: float | None = None
    notes: list[str] = []
    warnings: list[str] = []
    result: str | None = None
    error: str | None = None
    cause: str | None = None
    work: float | None = None
    """The nonzeros in all the orders sent ÷ the matrix's nonzeros."""
    moved: int | None = None
    """The bytes of x that the orders called for, and of the results that came back."""
    covers: list[Cover] = []
    shape: tuple[int, int] | None = None
    nnz: int | None = None
    drill: InjectedFaults | None = None
    dispatched: float | None = None
    booting: list[int] = []
    """While the run goes on, the workers that it has woken and not yet heard from."""
    sparse: bool = False
    """Whether x is a sparse matrix, and so is the product."""
    pca: PcaReport | None = None

    def at(self, stage: str, **progress: int) -> "Report":
        """Give the report of a PCA that has reached this stage. Any other stays as it is."""
        return replace(self, pca=replace(self.pca, stage=stage, **progress)) if self.pca else self

    def __repr__(self) -> str:
        return (
            f"<Report {self.id}: {self.product or 'encoding'} for {self.matrix}, {self.error or self.state}>"
        )

    def having(self, state: WorkerState) -> list[int]:
        """The workers that ended in ``state``."""
        return [entry.worker for entry in self.workers if entry.state == state]

    def reserves(self) -> list[int]:
        """Of the late workers, those that were never asked."""
        return [entry.worker for entry in self.workers if entry.reserve]

    @property
    def kernel(self) -> str | None:
        """What the workers that answered multiplied with, such as "avx2" or "scipy"."""
        return ", ".join(sorted({entry.kernel for entry in self.workers if entry.kernel})) or None

    def covered(self) -> dict[int, list[int]]:
        """For each worker that others stood in for, those whose results came."""
        helpers: dict[int, set[int]] = {}
        for cover in self.covers:
            for owner in cover.owners if cover.state == "used" else []:
                helpers.setdefault(owner, set()).add(cover.worker)
        return {owner: sorted(helpers[owner]) for owner in sorted(helpers)}

    def summary(self) -> dict[str, Any]:
        """Summarise the run as JSON values: an execution's output, and what ``--json`` prints."""
        fields = ["matrix", "state", "product", "result", "condition", "error_estimate"]
        fields += ["work", "moved", "kernel", "error", "cause"]
        lost = {str(entry.worker): entry.cause for entry in self.workers if entry.cause}
        return {
            "run": self.id,
            **{name: value for name in fields if (value := getattr(self, name)) is not None},
            **{state: self.having(state) for state in get_args(WorkerState)},
            "reserve": self.reserves(),
            **({"booting": self.booting} if self.booting else {}),
            **({"sparse": True} if self.sparse else {}),
            **({"pca": asdict(self.pca)} if self.pca else {}),
            "causes": lost,
            "covered": {str(owner): helpers for owner, helpers in self.covered().items()},
            "cold": [entry.worker for entry in self.workers if entry.cold],
            "seconds": {stage: round(seconds, 4) for stage, seconds in self.stages.items()},
            "notes": self.parted().notes,
            "warnings": self.parted().warnings,
        }

    def parted(self) -> "Report":
        """Move the readers' warnings, which travel among their notes, to the other warnings."""
        notes, warnings = errors.notes_and_warnings(self.notes)
        return replace(self, notes=notes, warnings=warnings + self.warnings) if warnings else self

    def after(self, first: "Report") -> "Report":
        """The report of AᴴA x as two products, of which this is the second."""
        return replace(
            self,
            product=Product.GRAM.value,
            work=((self.work or 0) + (first.work or 0)) / 2,
            moved=(self.moved or 0) + (first.moved or 0),
            error_estimate=(self.error_estimate or 0) + (first.error_estimate or 0),
            warnings=list(dict.fromkeys(first.warnings + self.warnings)),
        )

    def ended_by(self, error: BaseException) -> "Report":
        if isinstance(error, KeyboardInterrupt):
            error = errors.Cancelled(f"run {self.id} was interrupted")
        state = "cancelled" if isinstance(error, errors.Cancelled) else "failed"
        workers = [replace(one, state="unused") if one.state == "used" else one for one in self.workers]
        name = type(error).__name__
        return replace(self, state=state, workers=workers, booting=[], error=name, cause=str(error))

    def worked_until(self, now: float) -> "Report":
        """With the time since the dispatch as its "work" stage, for whoever ends another process's run."""
        if self.dispatched is None:
            return self
        return replace(self, stages=self.stages | {"work": max(0.0, now - self.dispatched)})

    def raise_for_failure(self) -> None:
        if self.error is not None:
            error = errors.named(self.error, self.cause or "")
            error.run_id = self.id
            raise error


@contextmanager
def timed(stages: dict[str, float], stage: str, clock: Clock = SYSTEM_CLOCK) -> Iterator[None]:
    """Add the time of a ``with`` block to ``stages``."""
    start = clock.monotonic()
    try:
        yield
    finally:
        stages[stage] = stages.get(stage, 0.0) + clock.monotonic() - start


def format_bytes(count: float) -> str:
    """A number of bytes, in words.

    >>> format_bytes(1_250_000)
    '1.25 MB'
    """
    for unit in ("B", "kB", "MB", "GB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:,.1f} TB"
