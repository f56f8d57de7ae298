"""The reader of numpy's .npy and .npz files, and the sparse arrays saved in them. It never unpickles."""

import zipfile
from functools import partial
from math import prod
from typing import IO, Any

import numpy as np

from kofn.formats.binary import variables
from kofn.formats.source import Source

_PICKLED = "it holds pickled objects, which are unsafe to load; save it with scipy.sparse.save_npz"


def _shape(source: Source, file: IO[bytes], size: int, *, is_whole: bool = False) -> tuple[int, ...] | None:
    """The shape in a .npy header, once it is known to be safe to load. Pickled objects have none."""
    version = np.lib.format.read_magic(file)
    read = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(file)
    if is_whole:  # An archive's member may not be the vector that is wanted.
        source.require_length(shape)
    if dtype.hasobject:
        return None
    if (claimed := prod(shape) * dtype.itemsize) > size - file.tell():
        raise source.error(
            f"it is truncated: its header promises {claimed:,} bytes, and {size - file.tell():,} follow"
        )
    return shape


def read_npy(source: Source) -> Any:
    """Read a .npy file as a dense array, with its stored shape and type."""
    with source.blaming("a .npy file"), source.stream() as file:
        if _shape(source, file, len(source.data), is_whole=True) is None:
            raise source.error(_PICKLED)
        file.seek(0)
        return np.load(file, allow_pickle=False)


def read_npz(source: Source) -> Any:
    """Read one dense array of a .npz file, or a sparse matrix that is stored there as several arrays."""
    with source.blaming("a .npz file"), source.stream() as file, zipfile.ZipFile(file) as archive:
        found, pickled = {}, []
        for entry in archive.infolist():
            name = entry.filename.removesuffix(".npy")
            with archive.open(entry) as member:
                shape = _shape(source, member, entry.file_size)
            if shape is None:
                pickled.append(name)
            else:
                found[name] = variables.Variable(shape, partial(_load, archive, entry))
        # A pickle may be the matrix that is meant.
        if pickled and source.options.variable in (None, *pickled):
            other = f", or choose what is not in {pickled[0]} with {source.option('variable')}"
            raise source.error(_PICKLED + (other if found else ""))
        return variables.read(source, found, is_numpys=True)


def _load(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> Any:
    with archive.open(entry) as member:
        return np.lib.format.read_array(member, allow_pickle=False)
