"""A block in a worker's memory, checked and ready to multiply, and how it is read from the store."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from kofn._types import Array, Bytes
from kofn.coding.floating import Floating
from kofn.coding.mersenne import Mersenne
from kofn.coding.ranges import Range, merged
from kofn.errors import DamagedRecord
from kofn.kernels.compressed import Compressed, require_well_formed
from kofn.kernels.native import TYPES, residue_kernel
from kofn.kernels.residues import NUMBER, PAIR, Residues
from kofn.pipeline.model.manifest import Stripe
from kofn.pipeline.model.messages import Block
from kofn.pipeline.model.pieces import TOP_BIT, checksum
from kofn.storage import records
from kofn.storage.packed import Packed
from kofn.storage.parallel import in_parallel
from kofn.storage.store import Store


class LoadedBlock:
    """A block that has been read from the store.

    Args:
        packed: Its arrays.
        inputs: The range of x that its stripe multiplies.
        needs: The parts of that range which it touches, if it is plain. None for a coded block.
        contents: The bytes that its arrays are views on.
    """

    def __init__(
        self, packed: Packed, inputs: Range, needs: list[Range] | None, contents: Sequence[Bytes]
    ) -> None:
        start, stop = inputs
        if packed.shape[1] != stop - start:
            raise DamagedRecord(f"it has {packed.shape[1]:,} columns, not {stop - start:,}")
        self.height, self.inputs = packed.shape[0], slice(start, stop)
        self.needs = [inputs] if needs is None else [(start + a, start + b) for a, b in needs]
        """The ranges of x that it multiplies."""
        self.is_scaled = needs is None
        """Coded columns are scaled to a 1-norm near 1. Those of a piece are as they were."""
        self.sparse: Compressed | None = None
        """The block, if it is sparse and in floating point."""
        held = self._prepare(packed)
        self.dtype = NUMBER if packed.dtype.kind == "V" else (self.sparse or self._matrix).dtype
        self.kernel = residue_kernel() if self.dtype == NUMBER else getattr(self.sparse, "kernel", "scipy")
        buffers = [np.frombuffer(content, np.uint8) for content in contents]
        shared = [[np.may_share_memory(array, buffer) for array in held] for buffer in buffers]
        self.nbytes = sum(len(buffer) for buffer, users in zip(buffers, shared, strict=True) if any(users))
        """The memory that it keeps."""
        self.nbytes += sum(array.nbytes for array, *own in zip(held, *shared, strict=True) if not any(own))

    def multiply(self, x: Array, out: Array, threads: int) -> None:
        """Write its product with the whole of ``x`` to ``out``, on up to so many threads."""
        if self.sparse:
            self.sparse.times(x[self.inputs], out, threads)
        elif self.dtype == NUMBER:
            self._residues.matmul(self._matrix, x[self.inputs], out, threads)
        else:
            out[:] = (Mersenne() if self.dtype.kind == "i" else Floating()).matmul(
                self._matrix, x[self.inputs]
            )

    def matrix(self) -> Any:
        """The block as scipy or numpy would hold it, or as a ``ResidueMatrix``."""
        return self.sparse.to_scipy() if self.sparse else self._matrix

    def _prepare(self, packed: Packed) -> list[Array]:
        """Check the arrays and choose how to multiply. Gives the arrays that are held for that."""
        if packed.layout != "dense":
            if len(packed.arrays) != 3:
                raise DamagedRecord("it is not a sparse matrix")
            if packed.dtype.kind not in "iV":
                self.sparse = Compressed(packed.shape, packed.layout, packed.values(), *packed.arrays[1:])
                return self.sparse.arrays
            require_well_formed(packed.shape, packed.layout, *packed.arrays)
        elif [array.shape for array in packed.arrays] != [packed.shape]:
            raise DamagedRecord("its array does not have its shape")
        values = packed.arrays[0].dtype
        if packed.dtype.kind == "V" and values not in ((PAIR, NUMBER) if packed.layout == "dense" else TYPES):
            raise DamagedRecord(f"its values are {values}")
        self._matrix = M = packed.matrix()
        self._residues = Residues(2 if values == PAIR else 4)
        return [M] if isinstance(M, np.ndarray) else [M.data, M.indices, M.indptr]


def load_block(store: Store, key: str, inputs: Range) -> LoadedBlock:
    """Load a block that has a record to itself."""
    content = store.get(key)
    block = records.unpack(content, Block, store.uri(key))
    with _reporting(store, key):
        return LoadedBlock(block.matrix, inputs, block.needs, [content])


def load_pieces(store: Store, key: str, stripe: Stripe, run: Range) -> LoadedBlock:
    """Load what a stripe has of a ``run`` of pieces, by a range of each array, and check each piece."""
    assert stripe.pieces and stripe.pieces.stored
    pieces, stored = stripe.pieces, stripe.pieces.stored
    first, stop = (piece - pieces.first for piece in run)
    rows, entries = pieces.cuts[first : stop + 1].tolist(), stored.entries[first : stop + 1]
    spans = [(entries[0], entries[-1])] * 2 + [(rows[0], rows[-1] + 1)]

    def read(number: int) -> Array:
        (name, offset), (start, end) = stored.arrays[number], spans[number]
        dtype = np.dtype((name, 2) if number == 0 and stored.widen_to == "<c16" else name)
        size, offset = (end - start) * dtype.itemsize, offset + start * dtype.itemsize
        content = store.get_range(key, offset, offset + size) if size else b""
        if len(content) != size:
            raise DamagedRecord("it is too short")
        return np.frombuffer(content, dtype)

    with _reporting(store, key):
        arrays = list(in_parallel(read, range(len(stored.arrays)), store.readers))
        for i, expected in enumerate(stored.checksums[first:stop]):
            own = entries[i] - entries[0], entries[i + 1] - entries[0]
            if checksum(arrays, own, (rows[i] - rows[0], rows[i + 1] - rows[0])) != expected | TOP_BIT:
                raise DamagedRecord("it does not match its checksum")
        shape = rows[-1] - rows[0], stripe.inputs[1] - stripe.inputs[0]
        if len(arrays) == 1:
            packed = Packed(shape, "dense", [arrays[0].reshape(shape)])
        else:
            packed = Packed(shape, "csr", [*arrays[:2], arrays[2] - arrays[2][0]], stored.widen_to)
        needs = merged([(a, b) for piece, a, b in pieces.needs.tolist() if first <= piece < stop])
        return LoadedBlock(packed, stripe.inputs, needs, list(map(records.bytes_of, arrays[:2])))


@contextmanager
def _reporting(store: Store, key: str) -> Iterator[None]:
    """Name the object if reading it shows damage."""
    try:
        yield
    except DamagedRecord as error:
        raise DamagedRecord(f"{store.uri(key)} is damaged: {error}") from None
