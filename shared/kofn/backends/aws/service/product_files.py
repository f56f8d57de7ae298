"""Storing an execution's product as a file that numpy or scipy loads, without ever holding all of it."""

import io
import zipfile
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any

import numpy as np
import scipy.sparse as sp

from kofn._types import Array, Bytes
from kofn.pipeline.decode.assemble import Assembly
from kofn.pipeline.decode.assemble_sparse import SparseAssembly
from kofn.pipeline.model.job import Job
from kofn.storage.parallel import in_parallel
from kofn.storage.records import bytes_of
from kofn.storage.store import Store

_PANELS_AT_ONCE = 4  # No more than the decoder had room for while it put one together.


def store_product(store: Store, key: str, job: Job, assembly: Assembly, *, conjugate: bool = False) -> bool:
    """Store the product at ``key``: as .npy, a stripe at a time, or as a sparse .npz.

    ``conjugate`` is for the second product of AᴴA x, which is always dense.
    """
    shape, dtype = job.output
    if not isinstance(assembly, SparseAssembly):
        rows = (own.conj() if conjugate else own for own in assembly.rows())
        store.put(key, _npy(shape, dtype, map(bytes_of, rows)))
        return True
    try:
        store.put(key, _zipped(_sparse_members(store, f"{key}-slabs/", job, assembly)))
    finally:
        store.delete(f"{key}-slabs/")
    return True


def _sparse_members(
    store: Store, folder: str, job: Job, assembly: SparseAssembly
) -> dict[str, Iterator[Bytes]]:
    """Give the members of the .npz file.

    A member starts with its length, which is known only at the end. So the column panels wait in ``folder``.
    """
    shape, dtype = job.output
    index, counts = sp.get_index_dtype(maxval=shape[0]), [np.zeros(1, np.int64)]
    for number, rows in enumerate(assembly.panels()):
        columns = rows.tocsc()
        store.put(f"{folder}data-{number}", [bytes_of(columns.data)])
        store.put(f"{folder}indices-{number}", [bytes_of(columns.indices.astype(index, copy=False))])
        counts.append(np.diff(columns.indptr))
    pointers = np.cumsum(np.concatenate(counts))
    nnz = int(pointers[-1])

    def waiting(name: str) -> Iterator[Bytes]:
        panels = [f"{folder}{name}-{number}" for number in range(len(job.spec.panels))]
        return in_parallel(store.get, panels, _PANELS_AT_ONCE)

    return {
        "format": _small(np.array(b"csc")),
        "_is_array": _small(np.array(True)),
        "shape": _small(np.array(shape)),
        "indptr": _small(pointers.astype(sp.get_index_dtype(maxval=nnz))),
        "indices": _npy((nnz,), index, waiting("indices")),
        "data": _npy((nnz,), dtype, waiting("data")),
    }


def _small(array: Array) -> Iterator[Bytes]:
    return _npy(array.shape, array.dtype, [array.tobytes()])


def _npy(shape: tuple[int, ...], dtype: Any, content: Iterable[Bytes]) -> Iterator[Bytes]:
    header: dict[str, Any] = {"descr": np.dtype(dtype).str, "fortran_order": False, "shape": shape}
    buffer = io.BytesIO()
    np.lib.format.write_array_header_1_0(buffer, header)
    return chain([buffer.getvalue()], content)


class _Outlet(io.RawIOBase):
    """A file that cannot seek, and hands on what has been written to it."""

    def __init__(self) -> None:
        self._chunks: list[Bytes] = []

    def write(self, chunk: Any) -> int:
        self._chunks.append(chunk)
        return len(chunk)

    def drain(self) -> list[Bytes]:
        chunks, self._chunks = self._chunks, []
        return chunks


def _zipped(members: dict[str, Iterator[Bytes]]) -> Iterator[Bytes]:
    outlet = _Outlet()
    with zipfile.ZipFile(outlet, "w") as archive:
        for name, chunks in members.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                for chunk in chunks:
                    member.write(chunk)
                    yield from outlet.drain()
    yield from outlet.drain()
