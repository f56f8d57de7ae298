"""numpy's .npy and .npz, and scipy's sparse .npz. Nothing is unpickled."""

import zipfile
from collections.abc import Mapping
from math import prod
from typing import IO, Any

import numpy as np
import scipy.sparse as sp

from kofn.formats.source import Source


def choose_array(source: Source, shapes: Mapping[str, tuple[int, ...]]) -> str:
    """Of several arrays, SuiteSparse's matrix, or the only one that is shaped like what is wanted."""

    def long_sides(name: str) -> int:
        return sum(side > 1 for side in shapes[name])

    return source.choose(
        {name: name for name in shapes},
        "numeric variable",
        lambda name: name == ("Problem.b" if source.is_vector else "Problem.A"),
        lambda name: long_sides(name) == (1 if source.is_vector else 2),
    )


def _shape(source: Source, file: IO[bytes], size: int) -> tuple[int, ...]:
    """The shape in a .npy header, once it is known to be safe to load."""
    version = np.lib.format.read_magic(file)
    read = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(file)
    if dtype.hasobject:
        raise source.error(
            "it holds pickled objects, which are unsafe to load; save it with scipy.sparse.save_npz"
        )
    if (claimed := prod(shape) * dtype.itemsize) > size - file.tell():
        raise source.error(
            f"it is truncated: its header promises {claimed:,} bytes, and {size - file.tell():,} follow"
        )
    return shape


def read_npy(source: Source) -> Any:
    with source.blaming("a .npy file"), source.stream() as file:
        _shape(source, file, len(source.data))
        file.seek(0)
        return np.load(file, allow_pickle=False)


def read_npz(source: Source) -> Any:
    with source.blaming("a .npz file"), source.stream() as file:
        shapes = {}
        with zipfile.ZipFile(file) as archive:
            for entry in archive.infolist():
                with archive.open(entry) as member:
                    shapes[entry.filename.removesuffix(".npy")] = _shape(source, member, entry.file_size)
        file.seek(0)
        with np.load(file, allow_pickle=False) as arrays:
            if not {"format", "shape", "data"} <= shapes.keys():
                return arrays[choose_array(source, shapes)]
            source.require_shape(tuple(arrays["shape"].tolist()))
        file.seek(0)
        return checked(sp.load_npz(file))


def checked(A: Any) -> Any:
    """``A``, if its indices are sound. scipy's kernels trust them, and would read out of bounds."""
    if hasattr(A, "check_format"):
        if (np.diff(A.indptr) < 0).any():
            raise ValueError("the index pointers decrease")
        A.check_format(full_check=True)
    return A
