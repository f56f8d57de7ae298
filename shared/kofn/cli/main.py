"""Running a command, and turning its end into an exit code."""

import json
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from kofn.cli.parser import build_parser
from kofn.errors import InputError, KofnError, KofnWarning, TooLarge

_MODULES = {"demo": "products", "multiply": "products", "encode": "matrices"}


def printable(text: str) -> str:
    """``text`` with its control characters spelled out, so that a file's name cannot drive the terminal."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def main(argv: Sequence[str] | None = None) -> int:
    argv = sys.argv[1:] if argv is None else argv
    parser = build_parser()
    try:
        arguments = parser.parse_args(argv)
        if arguments.command is None:
            parser.print_help()
            return 2
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", KofnWarning)  # The commands print them, in their summaries.
            module = import_module(f"kofn.cli.{_MODULES[arguments.command]}")
            status: int | None = getattr(module, arguments.command)(arguments)
        sys.stdout.flush()
        return status or 0
    except KofnError as error:
        return _fail(error, "--json" in argv)
    except MemoryError:
        return _fail(TooLarge("out of memory: give the matrix as a directory of shards"), "--json" in argv)
    except KeyboardInterrupt:
        print("kofn: cancelled", file=sys.stderr)
        return 130
    except BrokenPipeError:  # The reader, perhaps `head`, has had enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0


def _fail(error: KofnError, as_json: bool) -> int:
    print(f"kofn: {printable(str(error))}", file=sys.stderr)
    if as_json:
        print(json.dumps({"error": type(error).__name__, "cause": str(error), "run": error.run_id}))
    return 2 if isinstance(error, InputError) else 1
