"""Reading a vector or a batch from a file."""

from os import PathLike
from pathlib import Path

import numpy as np

from kofn._types import Array
from kofn.errors import InputError
from kofn.formats.arrays import as_vectors


def read_vector(path: str | PathLike[str], *, name: str | None = None) -> Array:
    """Read .npy or one-column text. Messages call the file ``name``, if given."""
    name = name or str(path)
    try:
        values = np.load(path) if Path(path).suffix == ".npy" else np.loadtxt(path, ndmin=1)
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"{name}: {error}") from None
    return as_vectors(values, name)
