"""Writing a product to a file, at full precision."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import scipy.io

from kofn._types import Array
from kofn.errors import InputError
from kofn.formats.atomic import replacing, require_replaceable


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
    require_replaceable(path)


def write_result(path: Path, y: Array) -> None:
    try:
        with replacing(path) as file:
            _WRITERS[path.suffix.lower()](file, y)
    except scipy.io.matlab.MatWriteError:
        raise InputError(f"cannot write {path}: the product is too large for a .mat file; use .npy") from None
