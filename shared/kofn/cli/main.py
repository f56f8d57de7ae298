"""Running a command, and turning its outcome into an exit code."""

import io
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module

from kofn import Cancelled, InputError, KofnError, KofnWarning, StoreError, TooLarge
from kofn.cli.parser import build_parser
from kofn.cli.show import as_json, printable

_MODULES = {
    **dict.fromkeys(("demo", "multiply", "status", "cancel", "report"), "runs"),
    **dict.fromkeys(("encode", "warm", "ls", "rm", "doctor"), "matrices"),
    **dict.fromkeys(("pca", "fetch", "transform"), "pca"),
    "plan": "plan",
    "work": "work",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command that ``argv`` gives, by default the process's own arguments.

    Returns:
        The exit code: 0 for success, 2 for bad input, 130 after an interrupt, and 1 for any other error.
    """
    argv = sys.argv[1:] if argv is None else argv
    parser = build_parser()
    if isinstance(sys.stdout, io.TextIOWrapper):  # Not every locale can spell κ or ×.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        arguments = parser.parse_args(argv)
        if arguments.command is None:
            parser.print_help()
            return 2
        for ending in (signal.SIGTERM, getattr(signal, "SIGHUP", signal.SIGTERM)):  # Windows has no SIGHUP.
            if signal.getsignal(ending) == signal.SIG_DFL:  # nohup ignores SIGHUP, and must go on doing so.
                signal.signal(ending, signal.default_int_handler)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", KofnWarning)  # The commands print them, in their summaries.
            warnings.filterwarnings("always", "waiting for AWS", KofnWarning)  # This one cannot wait so long.
            warnings.showwarning = lambda message, *_, **__: _say(message)
            module = import_module(f"kofn.cli.{_MODULES[arguments.command]}")
            code = getattr(module, arguments.command)(arguments) or 0
        sys.stdout.flush()
        return code
    except KofnError as error:
        return _fail(error, "--json" in argv)
    except MemoryError:
        return _fail(TooLarge("out of memory: give the matrix as a directory of shards"), "--json" in argv)
    except KeyboardInterrupt:
        with suppress(OSError):  # The terminal may be gone.
            _fail(Cancelled("cancelled"), "--json" in argv)
        return 130
    except OSError as error:  # A full disk under standard output, or a reader like `head` has had enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0 if isinstance(error, BrokenPipeError) else _fail(StoreError(str(error)), wants_json=False)


def _say(message: object) -> None:
    print(f"kofn: {printable(str(message))}", file=sys.stderr)


def _fail(error: KofnError, wants_json: bool) -> int:
    _say(error)
    if wants_json:
        as_json({"error": type(error).__name__, "cause": str(error), "run": error.run_id})
    return 2 if isinstance(error, InputError) else 1
