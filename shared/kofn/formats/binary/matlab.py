"""The reader of MATLAB's .mat files: versions 4 to 7 with scipy, and 7.3 with h5py."""

import struct
import warnings
import zlib
from collections.abc import Iterator
from functools import partial
from math import prod
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from kofn._types import Array
from kofn.formats.binary import variables
from kofn.formats.binary.hdf5_datasets import Datasets, attribute, opened
from kofn.formats.binary.separate_arrays import checked
from kofn.formats.binary.variables import Variable
from kofn.formats.source import Source

_MATRIX, _COMPRESSED = 14, 15
_PLAIN_ELEMENTS = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CHAR, _SPARSE, _NUMERIC, _OPAQUE = 4, 5, range(6, 16), 17

_CLASSES = {"double", "single", "logical", *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64))}
_REFERENCED = "#refs#"
"""The group that holds what is in cells, in arrays of structs and in objects."""


def read(source: Source) -> Any:
    """Read one numeric variable, dense or sparse. It may lie inside a struct or a cell."""
    file: Any  # scipy's stubs admit only paths.
    with source.blaming("a MATLAB file"), source.stream() as file:
        version, _ = scipy.io.matlab.matfile_version(file)
        if version == 2:
            with opened(source, file, "a MATLAB file") as datasets:
                return variables.read(source, dict(_Walk(datasets).variables()), is_numpys=False)
        if version == 1:
            _vet(source, memoryview(source.data[:])[128:], "<" if source.data[126:128] == b"IM" else ">")
        else:
            for _, shape, kind in scipy.io.whosmat(file):
                source.require_shape(shape, None if kind == "sparse" else prod(shape))
        file.seek(0)
        with warnings.catch_warnings(action="ignore"):
            loaded = scipy.io.loadmat(file, spmatrix=False)
        found = dict(
            entry for name, value in loaded.items() if name[:2] != "__" for entry in _arrays(name, value)
        )
        value = variables.read(source, found, is_numpys=False)
        source.require_shape(value.shape)
        return checked(value)


def _arrays(name: str, value: Any, is_nested: bool = False) -> Iterator[tuple[str, Variable]]:
    """The numeric arrays in a variable, named as MATLAB reaches them: ``S.K``, ``C{2}`` or ``S(2).K``."""
    if not hasattr(value, "dtype"):
        return
    if value.dtype.names:
        is_one = value.size == 1
        for i, record in enumerate(np.asarray(value).ravel("F"), 1):
            for field in value.dtype.names:
                path = f"{name}.{field}" if is_one else f"{name}({i}).{field}"
                yield from _arrays(path, record[field], is_nested or not is_one)
    elif value.dtype.kind == "O":
        for i, cell in enumerate(value.ravel("F"), 1):
            yield from _arrays(f"{name}{{{i}}}", cell, True)
    elif value.dtype.kind in "biufc":
        yield name, Variable(value.shape, lambda: value, sp.issparse(value), is_nested)
    elif name.endswith("format") and value.size == 1 and value.item() in ("csr", "csc"):
        yield name, Variable((), lambda: value, is_nested=True)


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """The type and the content of each element of a version 5 file."""
    while len(data):
        kind, size = struct.unpack_from(f"{order}II", data)
        if kind >> 16:  # A small element is packed into its tag.
            kind, start, size, end = kind & 0xFFFF, 4, kind >> 16, 8
        else:
            start, end = 8, 8 + size + (0 if kind == _COMPRESSED else -size % 8)
        if start + size > min(end, len(data)):
            raise EOFError(f"an element promises {size:,} bytes, and {len(data) - start:,} follow")
        yield kind, data[start : start + size]
        data = data[end:]


def _vet(source: Source, data: memoryview, order: str) -> None:
    """Check the nesting and the sizes, which scipy's reader trusts to the point of crashing."""
    for kind, content in _elements(data, order):
        if kind == _COMPRESSED:
            inflater, inflated = zlib.decompressobj(), bytearray()
            for start in range(0, len(content), 1 << 12):
                inflated += inflater.decompress(content[start : start + (1 << 12)])
                source.require_inflation(len(inflated), start)
            _vet(source, memoryview(inflated), order)
        elif kind == _MATRIX and len(content):
            parts = list(_elements(content, order))
            (flags,) = struct.unpack_from(f"{order}I", parts[0][1])
            species, is_complex = flags & 0xFF, bool(flags & 0x800)
            if len(parts[0][1]) != 8 or (species != _OPAQUE and len(parts[1][1]) < 8):
                raise ValueError("an array's flags or dimensions are malformed")
            if species in (_CHAR, _SPARSE, *_NUMERIC):
                expected = (6 if species == _SPARSE else 4) + is_complex
                if len(parts) != expected or {k for k, _ in parts} - _PLAIN_ELEMENTS:
                    raise ValueError("an array lacks some of its parts")
            elif species < _CHAR and prod(np.frombuffer(parts[1][1], f"{order}i4").tolist()) > len(content):
                raise ValueError("an array claims more cells than it has")
            else:
                _vet(source, content, order)
        elif kind not in _PLAIN_ELEMENTS | {_MATRIX}:
            raise ValueError(f"an element has the unknown type {kind}")


class _Walk:
    """A search for the numeric arrays in version 7.3, which is HDF5 with every array transposed.

    It names them as ``_arrays`` does, and enters nothing twice.
    """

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
        if species in _CLASSES and "MATLAB_sparse" in node.attrs:
            shape = int(attribute(node, "MATLAB_sparse")), len(self._file.node(f"{path}/jc")) - 1
            yield name, Variable(shape, partial(self._sparse, path, shape), True, is_nested)
        elif species in _CLASSES:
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
