"""The records in the store that say how a run began and how it ended."""

from kofn import errors
from kofn.pipeline.model.report import Report
from kofn.storage import keys, records
from kofn.storage.store import Store, where_to_look


def announce(store: Store, report: Report) -> None:
    """Record that a run is under way."""
    records.save(store, keys.run(report.id, "start"), report)


def announcement(store: Store, job: str) -> Report:
    """The last record of a run while it was under way."""
    if (report := records.find(store, keys.run(job, "start"), Report)) is None:
        raise no_such_run(store, job)
    return report


def no_such_run(store: Store, job: str) -> errors.NotFound:
    return errors.NotFound(f"there is no run {job!r} {where_to_look(store, 'status')}")


def outcome(store: Store, job: str) -> Report | None:
    return records.find(store, keys.run(job, "outcome"), Report)


def require_wanted(store: Store, job: str) -> None:
    """Raise the error of a run that has been cancelled, or has failed elsewhere."""
    if ended := outcome(store, job):
        ended.raise_for_failure()


def conclude(store: Store, report: Report) -> Report:
    """Record how a run ended. The first outcome stands, and is the one returned."""
    key = keys.run(report.id, "outcome")
    return report if store.create(key, records.pack(report)) else records.load(store, key, Report)


def latest(store: Store, job: str) -> Report:
    """The outcome of a run or, until it has one, its announcement."""
    return outcome(store, job) or announcement(store, job)
