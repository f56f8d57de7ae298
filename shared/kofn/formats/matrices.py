"""Reading a matrix from a file."""

from os import PathLike
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse as sp

from kofn._types import CSC
from kofn.errors import InputError
from kofn.formats.arrays import as_matrix


def read_matrix(path: str | PathLike[str], *, name: str | None = None) -> CSC:
    """Read Matrix Market, .npz or .npy. Messages call the file ``name``, if given."""
    name = name or str(path)
    try:
        if Path(path).suffix == ".npz":
            return as_matrix(sp.load_npz(path), name)
        return as_matrix(np.load(path) if Path(path).suffix == ".npy" else scipy.io.mmread(path), name)
    except InputError:
        raise
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"{name}: {error}") from None
