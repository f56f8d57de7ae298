"""Writing a product to a file."""

from pathlib import Path
from typing import BinaryIO

import numpy as np

from kofn._types import Array
from kofn.errors import InputError
from kofn.formats.atomic import staged


def require_writable(path: Path) -> None:
    """Refuse an output that cannot be written, before any work is spent on it."""
    if path.suffix != ".npy" or not path.parent.is_dir():
        raise InputError(f"cannot write {path}: give a .npy file in a directory that exists")


def write_text(file: BinaryIO, y: Array) -> None:
    """One row of ``y`` a line, at full precision."""
    np.savetxt(file, y, fmt="%s")


def write_result(path: Path, y: Array) -> None:
    with staged(path) as draft:
        with draft.open("wb") as file:
            np.save(file, y)
        draft.replace(path)
