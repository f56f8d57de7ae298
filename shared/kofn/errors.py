"""kofn's errors and its warning. On AWS, a class's name is also that of the execution's error."""

import sys
import warnings

_LIBRARIES = ("kofn.", "scipy.sparse.linalg.", "contextlib", "botocore.")


class KofnError(Exception):
    """The base class of every error that kofn raises.

    Attributes:
        run_id: The id of the run that the error ended, or None if no run had started.
    """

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
    """The decoded product failed its check, and so was not returned."""


class Cancelled(RunError):
    """The run was cancelled."""


class StoreError(KofnError):
    """The directory or bucket could not be read or written."""


class DamagedRecord(KofnError):
    """A stored record is corrupt, or comes from a newer version of kofn."""


class AwsError(KofnError):
    """AWS could not be reached, or refused a request."""


class KofnWarning(UserWarning):
    """The work went ahead, with a caveat about accuracy, privacy or how a file was read."""


def named(name: str, message: str) -> KofnError:
    """Rebuild an error that crossed a process boundary as its name and its message."""
    kind = globals().get(name)
    if isinstance(kind, type) and issubclass(kind, KofnError):
        return kind(message)
    return RunError(f"{name}: {message}")


FULL_DISK = "free some space or choose another store"
"""The end of the message of a write that found no room, by which it is known among a worker's failures."""

WARNING = ": warning: "
"""What follows the file's name in a reader's warning, which travels among the reader's notes."""


def notes_and_warnings(notes: list[str]) -> tuple[list[str], list[str]]:
    """Part a reader's notes into its guesses and its warnings."""
    warned = [note.replace(WARNING, ": ", 1) for note in notes if WARNING in note]
    return [note for note in notes if WARNING not in note], warned


def warn(message: str) -> None:
    """Give a ``KofnWarning`` at the user's own line, however many of kofn's and scipy's calls lie between."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(_LIBRARIES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, KofnWarning, stacklevel=level)
