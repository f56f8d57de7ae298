"""Writing a product to a file, at full precision."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import scipy.io

from kofn._types import Array
from kofn.errors import InputError, StoreError
from kofn.formats.atomic import staged


def write_text(file: BinaryIO, y: Array, delimiter: str = " ") -> None:
    """One row of ``y`` a line, each number with the fewest digits that give it back."""
    spell = (lambda z: f"{z.real!r}{z.imag:+}j") if np.iscomplexobj(y) else repr
    for start in range(0, len(y), 10_000):
        rows = _columns(y)[start : start + 10_000].tolist()
        file.write("".join(delimiter.join(map(spell, row)) + "\n" for row in rows).encode())


def _columns(y: Array) -> Array:
    return y[:, None] if y.ndim == 1 else y


_WRITERS: dict[str, Callable[[Any, Array], object]] = {
    ".npy": np.save,
    ".txt": write_text,
    ".csv": lambda file, y: write_text(file, y, ","),
    ".mtx": lambda file, y: scipy.io.mmwrite(file, _columns(y), symmetry="general"),
    ".mat": lambda file, y: scipy.io.savemat(file, {"y": _columns(y)}),
}


def require_writable(path: Path) -> None:
    """Refuse an output that cannot be written, before any work is spent on it."""
    if path.suffix.lower() not in _WRITERS:
        raise InputError(f"cannot write {path}: its name must end in one of {', '.join(_WRITERS)}")
    try:
        if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
            raise InputError(f"cannot write {path}: it exists, and is not a file that may be replaced")
        with staged(path.resolve()) as draft:
            draft.touch()
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}; choose another place") from None


def write_result(path: Path, y: Array) -> None:
    """Replace ``path`` with the whole of ``y``, or leave it as it was."""
    try:
        with staged(path.resolve()) as draft:
            with draft.open("wb") as file:
                _WRITERS[path.suffix.lower()](file, y)
            draft.replace(path.resolve())
    except OSError as error:
        raise StoreError(f"cannot write {path}: {error.strerror or error}") from None
    except scipy.io.matlab.MatWriteError:
        raise InputError(f"cannot write {path}: the product is too large for a .mat file; use .npy") from None
