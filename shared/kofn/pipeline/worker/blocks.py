"""A block in a worker's memory, checked and ready to multiply."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from kofn._types import Array, Matrix
from kofn.coding import field
from kofn.coding.floating import Floating
from kofn.errors import DamagedRecord, NotFound
from kofn.kernels.compressed import Compressed, require_well_formed
from kofn.pipeline.model.messages import Block, Place
from kofn.storage import records
from kofn.storage.packed import Packed
from kofn.storage.store import Store


class LoadedBlock(NamedTuple):
    """A block that has been read from the store, with the function that multiplies it."""

    height: int
    dtype: np.dtype[np.generic]
    multiply: Callable[[Array, Array, int], object]
    """Writes its product with x to an array, on up to so many threads."""
    matrix: Callable[[], Matrix]
    """Gives it as scipy or numpy would hold it."""
    kernel: str
    needs: list[tuple[int, int]]
    """The ranges of x that it multiplies."""
    is_scaled: bool
    """Coded columns are scaled to a 1-norm near 1. Those of a share or a piece are as they were."""

    @classmethod
    def load(cls, store: Store, key: str, place: Place) -> tuple[Self, int]:
        """The block at ``key``, and the bytes that it keeps in memory."""
        try:
            content = store.get(key)
        except NotFound as error:
            raise NotFound(f"{error}; if the matrix was removed or encoded again, open it anew") from None
        block = records.unpack(content, Block, store.uri(key))
        packed, width = block.matrix, place.stop - place.start
        needs = [(0, width)] if block.needs is None else block.needs
        try:
            if packed.shape[1] != width:
                raise DamagedRecord(f"it has {packed.shape[1]:,} columns, not {width:,}")
            multiplier, held = _multiplier(packed)
        except DamagedRecord as error:
            raise DamagedRecord(f"{store.uri(key)} is damaged: {error}") from None
        stored = np.frombuffer(content, np.uint8)
        copies = [array.nbytes for array in held if not np.may_share_memory(array, stored)]
        size = sum(copies) + (len(content) if len(copies) < len(held) else 0)
        ranges = [(place.start + start, place.start + stop) for start, stop in needs]
        return cls(packed.shape[0], *multiplier, ranges, block.needs is None), size


_Multiplier = tuple[np.dtype[np.generic], Callable[[Array, Array, int], object], Callable[[], Matrix], str]


def _multiplier(packed: Packed) -> tuple[_Multiplier, list[Array]]:
    """How a block is multiplied, and the arrays that are held for that."""
    if packed.layout != "dense":
        if len(packed.arrays) != 3:
            raise DamagedRecord("it is not a sparse matrix")
        if packed.dtype.kind != "i":
            sparse = Compressed(packed.shape, packed.layout, packed.values(), *packed.arrays[1:])
            return (sparse.dtype, sparse.times, sparse.to_scipy, sparse.kernel), sparse.arrays
        require_well_formed(packed.shape, packed.layout, *packed.arrays)
    elif [array.shape for array in packed.arrays] != [packed.shape]:
        raise DamagedRecord("its array does not have its shape")

    matrix = packed.matrix()
    held = [matrix] if isinstance(matrix, np.ndarray) else [matrix.data, matrix.indices, matrix.indptr]
    times: Callable[[Array], Array] = partial(Floating().matmul, matrix)
    if matrix.dtype.kind == "i":
        times = field.multiplier(matrix)
        if not isinstance(matrix, np.ndarray):  # It keeps the values once more, as doubles.
            held.append(np.broadcast_to(0.0, matrix.nnz))
    return (matrix.dtype, lambda x, out, _: np.copyto(out, times(x)), lambda: matrix, "scipy"), held
