"""MATLAB's .mat files: versions 4 to 7 through scipy, and 7.3 through h5py."""

import struct
import warnings
import zlib
from collections.abc import Iterator
from math import prod
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from kofn.formats.binary import checked, choose_array
from kofn.formats.source import Source

_MATRIX, _COMPRESSED = 14, 15
_PLAIN_ELEMENTS = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CHAR, _SPARSE, _NUMERIC, _OPAQUE = 4, 5, range(6, 16), 17
_NUMERIC_NAMES = {
    "double",
    "single",
    "logical",
    *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)),
}


def read(source: Source) -> Any:
    file: Any  # scipy's stubs admit only paths.
    with source.blaming("a MATLAB file"), source.stream() as file:
        version, _ = scipy.io.matlab.matfile_version(file)
        if version == 2:
            return _read_hdf5(source, file)
        if version == 1:
            _vet(source, memoryview(source.data)[128:], "<" if source.data[126:128] == b"IM" else ">")
        else:
            for _, shape, kind in scipy.io.whosmat(file):
                source.require_shape(shape, None if kind == "sparse" else prod(shape))
        file.seek(0)
        with warnings.catch_warnings(action="ignore"):
            variables = scipy.io.loadmat(file, spmatrix=False)
        found = dict(
            entry for name, value in variables.items() if name[:2] != "__" for entry in _arrays(name, value)
        )
        value = found[choose_array(source, {name: value.shape for name, value in found.items()})]
        source.require_shape(value.shape)
        return checked(value)


def _arrays(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """The numeric arrays in a variable, by their dotted names."""
    if not hasattr(value, "dtype"):
        return
    if value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _arrays(f"{name}.{field}", value[field].item())
    elif value.dtype.kind in "biufc":
        yield name, value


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
                if (
                    len(parts) != (6 if species == _SPARSE else 4) + is_complex
                    or {k for k, _ in parts} - _PLAIN_ELEMENTS
                ):
                    raise ValueError("an array lacks some of its parts")
            elif species < _CHAR and prod(np.frombuffer(parts[1][1], f"{order}i4").tolist()) > len(content):
                raise ValueError("an array claims more cells than it has")
            else:
                _vet(source, content, order)
        elif kind not in _PLAIN_ELEMENTS | {_MATRIX}:
            raise ValueError(f"an element has the unknown type {kind}")


def _read_hdf5(source: Source, file: Any) -> Any:
    try:
        import h5py
    except ImportError:
        raise source.error("version 7.3 needs h5py: install it, or save the file with MATLAB's -v7") from None

    def values(dataset: Any) -> Any:
        if dataset.external or dataset.is_virtual:
            raise source.error("its data lies in other files; save it whole")
        source.require_inflation(dataset.nbytes, len(source.data))
        stored = dataset[()]
        return stored["real"] + 1j * stored["imag"] if stored.dtype.names else stored

    def note(path: str, node: Any) -> None:
        species = node.attrs.get("MATLAB_class", b"")
        numeric = (species.decode() if isinstance(species, bytes) else species) in _NUMERIC_NAMES
        if numeric and not path.startswith("#") and "MATLAB_empty" not in node.attrs:
            sparse = "MATLAB_sparse" in node.attrs
            shape = (int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1) if sparse else node.shape[::-1]
            found[path.replace("/", ".")] = node, shape

    found: dict[str, tuple[Any, tuple[int, ...]]] = {}
    with h5py.File(file) as root:
        root.visititems(note)
        node, shape = found[choose_array(source, {name: shape for name, (_, shape) in found.items()})]
        source.require_shape(shape)
        if "MATLAB_sparse" not in node.attrs:
            return values(node).T
        data, indices = (values(node[part]) if part in node else np.zeros(0) for part in ("data", "ir"))
        arrays = data, indices.astype(np.int64), values(node["jc"]).astype(np.int64)
        return checked(sp.csc_array(arrays, shape=(shape[0], shape[1])))
