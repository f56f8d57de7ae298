"""Everything that kofn raises. On AWS, a class's name is also the name of the execution's error."""


class KofnError(Exception):
    """The base of every kofn error. ``run_id`` names the run that it ended, if one had started."""

    run_id: str | None = None


class InputError(KofnError, ValueError):
    """A matrix, vector, file or setting cannot be used as given."""


class NotFound(InputError):
    """There is no such matrix, run or stored object."""


class TooLarge(InputError):
    """The job cannot fit a limit of memory, disk or time."""


class RunError(KofnError):
    """A run started and gave no product."""


class TooManyFailures(RunError):
    """More workers were lost than the code allows."""


class DeadlineExceeded(RunError):
    """Too few workers answered in time."""


class InaccurateProduct(RunError):
    """The decoded product failed its check."""


class Cancelled(RunError):
    """The run was cancelled."""


class StoreError(KofnError):
    """The directory or bucket could not be read or written."""


class DamagedRecord(KofnError):
    """A stored record is corrupt, or comes from a newer version of kofn."""


class AwsError(KofnError):
    """AWS could not be reached, or refused a request."""


class KofnWarning(UserWarning):
    """The work went ahead, with a caveat about accuracy or privacy."""


def named(name: str, message: str) -> KofnError:
    """Rebuild an error that crossed a process boundary as its name and its message."""
    kind = globals().get(name)
    if isinstance(kind, type) and issubclass(kind, KofnError):
        return kind(message)
    return RunError(f"{name}: {message}")
