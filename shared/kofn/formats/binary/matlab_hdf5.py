"""This module reads MATLAB's version 7.3, which is HDF5 with every array transposed."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from kofn._types import Array
from kofn.formats.binary import variables
from kofn.formats.binary.hdf5_datasets import Datasets, attribute, opened
from kofn.formats.binary.separate_arrays import checked
from kofn.formats.binary.variables import Variable
from kofn.formats.source import Source

_NUMERIC = {"double", "single", "logical", *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64))}
_REFERENCED = "#refs#"
"""The group that holds what is in cells, in arrays of structs and in objects."""


def read(source: Source, file: Any) -> Any:
    """Read one numeric variable of a version 7.3 .mat file.

    Args:
        source: The file's name and options.
        file: The file itself, open and seekable.

    Returns:
        A dense or sparse array, of the shape that it has in MATLAB.
    """
    with opened(source, file, "a MATLAB file") as datasets:
        return variables.read(source, dict(_Walk(datasets).variables()), is_numpys=False)


class _Walk:
    """A walk finds the numeric arrays, and names them as ``matlab`` does. It enters nothing twice."""

    def __init__(self, file: Datasets) -> None:
        self._file = file
        self._seen: set[Any] = set()
        # HDF5 would search the whole file for the path of each reference.
        paths = (f"{_REFERENCED}/{name}" for name in file.names(_REFERENCED))
        self._referenced = {file.node(path).id: path for path in paths}

    def variables(self) -> Iterator[tuple[str, Variable]]:
        for name in self._file.root:
            if not name.startswith("#"):
                yield from self._arrays(name, name, False)
        for path in self._referenced.values():  # What is left belongs to objects.
            yield from (entry for entry in self._arrays(path, path, True) if entry[1].is_sparse)

    def _arrays(self, name: str, path: str, is_nested: bool) -> Iterator[tuple[str, Variable]]:
        node = self._file.node(path)
        if node.id in self._seen or "MATLAB_empty" in node.attrs:
            return
        self._seen.add(node.id)
        species = attribute(node, "MATLAB_class")
        if species in _NUMERIC and "MATLAB_sparse" in node.attrs:
            shape = int(attribute(node, "MATLAB_sparse")), len(self._file.node(f"{path}/jc")) - 1
            yield name, Variable(shape, partial(self._sparse, path, shape), True, is_nested)
        elif species in _NUMERIC:
            yield name, Variable(node.shape[::-1], partial(self._dense, path), False, is_nested)
        elif species == "cell":
            for i, target in self._targets(path):
                yield from self._arrays(f"{name}{{{i}}}", target, True)
        else:
            for field in self._file.names(path):
                yield from self._field(name, field, f"{path}/{field}", is_nested)

    def _field(self, struct: str, field: str, path: str, is_nested: bool) -> Iterator[tuple[str, Variable]]:
        """In an array of structs, a field has no class, and refers to its value in each."""
        node = self._file.node(path)
        if "MATLAB_class" in node.attrs or getattr(node, "dtype", None) != np.dtype(object):
            yield from self._arrays(f"{struct}.{field}", path, is_nested)
        else:
            for i, target in self._targets(path):
                yield from self._arrays(f"{struct}({i}).{field}", target, True)

    def _targets(self, path: str) -> Iterator[tuple[int, str]]:
        for i, reference in enumerate(self._values(path).ravel(), 1):
            if reference:
                node = self._file.root[reference]
                yield i, self._referenced.get(node.id) or node.name

    def _values(self, path: str) -> Array:
        dataset = self._file.dataset(path)
        self._file.require_room(dataset.nbytes)
        stored = np.asarray(dataset[()])
        return stored["real"] + 1j * stored["imag"] if stored.dtype.names else stored

    def _dense(self, path: str) -> Array:
        self._file.source.require_shape(self._file.dataset(path).shape[::-1])
        return self._values(path).T

    def _sparse(self, path: str, shape: tuple[int, int]) -> Any:
        self._file.source.require_shape(shape)
        held = self._file.names(path)
        data, rows = (
            self._values(f"{path}/{part}") if part in held else np.zeros(0) for part in ("data", "ir")
        )
        arrays = data, rows.astype(np.int64), self._values(f"{path}/jc").astype(np.int64)
        return checked(sp.csc_array(arrays, shape=shape))
