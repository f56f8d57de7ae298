"""What the benchmarks share."""

import argparse
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any
from unittest import mock


def arguments(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a small run that only shows that it works")
    return parser


def table(title: str, header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """Print a Markdown table."""
    print(f"\n### {title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print(f"| {' | '.join(map(str, row))} |", flush=True)


@contextmanager
def emulated() -> Iterator[Any]:
    """The stack on moto, with this process's AWS settings pointing at it alone."""
    from tests.emulator import Emulator

    others = {name: value for name, value in os.environ.items() if not name.startswith("AWS_")}
    no_files = dict.fromkeys(("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE"), os.devnull)
    with mock.patch.dict(os.environ, others | no_files, clear=True), Emulator() as emulator:
        os.environ.update(emulator.env)
        yield emulator
