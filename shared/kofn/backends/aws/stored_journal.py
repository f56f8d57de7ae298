"""A ``Journal`` in the bucket, by which an execution's step outlives one invocation and uses many.

Each invocation runs the job's code from its start, and finds the finished steps here. The first outcome that
is stored for a step stands, so two invocations that run at once go on with the same one.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

from kofn.backends.aws.bucket import Bucket
from kofn.backends.aws.deployment import Deployment
from kofn.backends.journal import Journal
from kofn.backends.progress import Progress
from kofn.errors import KofnError
from kofn.pipeline.model.report import Report
from kofn.pipeline.model.run_records import announce
from kofn.storage import records
from kofn.storage.parallel import in_parallel
from kofn.storage.records import R

MOST_TASKS = 200
"""The most invocations among which a stage is divided. Each adds 7 events to the execution's history."""


class Task(NamedTuple):
    """The one part of a stage that an invocation has been called for."""

    stage: str
    part: int


class Handoff(Exception):
    """Ends an invocation before its job. It is to be called again, after any ``tasks`` of a ``stage``."""

    def __init__(self, stage: str = "", tasks: Sequence[int] = ()) -> None:
        self._stage, self._tasks = stage, tasks

    def next_input(self, job: str, stack: Deployment) -> dict[str, Any]:
        """Give the input of the next state."""
        divided = {"stage": self._stage, "tasks": stack.dealt(self._tasks)} if self._tasks else {}
        return {"job": job, "drive": True, **divided}


class Announcer(Progress):
    """Keeps the ``report`` of a PCA up to date. Steps that are skipped go by unannounced."""

    def __init__(self, store: Bucket, report: Report) -> None:
        self.report = self._announced = report
        self._store = store

    def stage(self, name: str, done: int = 0, total: int | None = None) -> None:
        self.report = self.report.at(name)

    def passed(self, passes: int, converged: int, components: int) -> None:
        self.report = self.report.at("finding components", passes=passes, converged=converged)

    def announce(self) -> None:
        if self.report != self._announced:
            announce(self._store, self.report)
            self._announced = self.report


def divided(count: int, most: int = MOST_TASKS) -> list[range]:
    """Divide so many items into at most ``most`` consecutive ranges."""
    parts = min(count, most)
    return [range(*ends) for ends in pairwise(count * i // max(1, parts) for i in range(parts + 1))]


class StoredJournal(Journal):
    """The journal of one of an execution's jobs.

    Args:
        store: The bucket.
        folder: Where the outcomes lie. No other job uses it.
        progress: Is told of each stage that is divided.
        before_work: Is called before a step that is not finished, and may raise. It is told whether this
            invocation has finished one already.
        task: If the invocation is for one part of a stage, that part.
    """

    def __init__(
        self,
        store: Bucket,
        folder: str,
        progress: Progress,
        before_work: Callable[[bool], None],
        task: Task | None,
    ) -> None:
        super().__init__(progress)
        self._store, self._before_work, self._task = store, before_work, task
        self._folder, self._has_worked = folder, False

    def once(self, name: str, kind: type[R], compute: Callable[[], R]) -> R:
        store, key = self._store, self._key(name)
        if (found := records.find(store, key, kind)) is not None:
            return found
        self._before_work(self._has_worked)
        try:
            packed = b"".join(records.pack(compute()))
        except KofnError:
            # Another invocation may have finished the step, and removed what it needed.
            if (found := records.find(store, key, kind)) is None:
                raise
            return found
        self._has_worked = True
        # Even a new outcome is read back, since the layout of an array can change the bits of what follows.
        return records.unpack(packed if store.create(key, [packed]) else store.get(key), kind, key)

    def each(self, stage: str, kind: type[R], compute: Callable[[range], R], count: int) -> Iterator[R]:
        parts = divided(count)

        def do(part: int) -> R:
            return self.once(f"{stage}/{part}", kind, partial(compute, parts[part]))

        if self._task and self._task.stage == stage:
            do(self._task.part)
            raise Handoff
        self.progress.stage(stage)
        finished = set(self._store.children(self._key(f"{stage}/")))
        if len(missing := [part for part in range(len(parts)) if str(part) not in finished]) > 1:
            self._before_work(False)
            raise Handoff(stage, missing)
        return in_parallel(do, range(len(parts)))

    def _key(self, name: str) -> str:
        return self._folder + name.replace(" ", "-")
