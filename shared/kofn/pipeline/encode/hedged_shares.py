"""The encoder's work on one stripe of the hedged scheme: each worker's share, and copies of the pieces."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from kofn._types import CSC, CSR, Array
from kofn.coding import shares
from kofn.coding.exact import Exact
from kofn.coding.floating import LEAST_EXPONENT
from kofn.coding.scaling import ZERO, log_norms, shift
from kofn.coding.sparse import major_range, segment_sums
from kofn.pipeline.model.code import arithmetic_of
from kofn.pipeline.model.manifest import BlockChecks, Encoded, Encoding, Pieces, StripeKey
from kofn.pipeline.model.messages import Block
from kofn.storage import keys, records
from kofn.storage.packed import Packed
from kofn.storage.store import Store

_WRITERS = 8  # The objects are many and small, so a bucket's latency counts for more than memory.


def encode_shares(store: Store, encoding: Encoding, label: str, A: CSC) -> Encoded:
    code, arithmetic = encoding.code, arithmetic_of(encoding.code)
    placed = shares.placement(code.workers, code.stragglers)
    rows, exponents = _in_the_field(A) if code.exact else _as_they_are(A)
    column_cuts = shares.cuts(A.indptr, len(placed.holders))
    cuts = column_cuts * (rows.shape[0] // A.shape[1] if A.shape[1] else 1)
    u = arithmetic.freivalds_vector(rows.shape[0])
    if not code.exact:  # The columns are not scaled, so the Freivalds vector is.
        u = shift(u, -np.maximum(exponents, LEAST_EXPONENT))

    needs = [shares.touched(rows.indices[start:stop]) for start, stop in pairwise(rows.indptr[cuts])]
    write = partial(_write_share, store, encoding.folder(label), placed, rows, cuts, needs)
    with ThreadPoolExecutor(_WRITERS) as pool:
        written = pool.map(write, range(code.workers))
        images = arithmetic.combine(segment_sums(u, cuts), rows)
        checks = BlockChecks(u, Packed.of(images), arithmetic.coarse_inputs(A.T))
        records.save(store, encoding.secret(label, "checks"), checks)
        nnz, sizes = sum(written, np.zeros((2, code.workers), np.int64)).tolist()
    if code.exact:
        records.save(store, encoding.secret(label), StripeKey(np.empty(0, np.int32), exponents))

    counts, filled = np.diff(rows.indptr), np.maximum(exponents[exponents != ZERO], LEAST_EXPONENT)
    slack = max(
        arithmetic.slack(own, A.shape[0]) for own in np.split(counts, cuts[placed.each :: placed.each])
    )
    pieces = Pieces(
        cuts=cuts,
        nnz=np.diff(A.indptr[column_cuts]).astype(np.int64),
        needs=np.array([(p, *span) for p, spans in enumerate(needs) for span in spans], np.int64).reshape(
            -1, 3
        ),
        exponents=(int(filled.min(initial=0)), int(filled.max(initial=0))),
    )
    return Encoded(rows.shape[0], slack, nnz, sizes, exponents, pieces=pieces)


def _as_they_are(A: CSC) -> tuple[CSR, Array]:
    return A.T, np.rint(log_norms(A.T)).astype(np.int32)


def _in_the_field(A: CSC) -> tuple[CSR, Array]:
    """A complex column gives two neighbouring rows, so that a piece is still one range of rows."""
    rows, exponents = Exact().scale_block(A.T)
    if A.dtype.kind == "c":
        rows = sp.csr_array(rows[np.arange(rows.shape[0]).reshape(2, -1).T.ravel()])
    return rows, exponents


def _write_share(
    store: Store,
    folder: str,
    placed: shares.Placement,
    rows: CSR,
    cuts: Array,
    needs: list[list[shares.Range]],
    worker: int,
) -> Array:
    """Store a share and the copies of its pieces. Gives the nonzeros and the bytes that each worker gains."""
    gains = np.zeros((2, len(placed.holders) // placed.each), np.int64)

    def write(pieces: range, keys_by_holder: dict[int, str]) -> None:
        matrix = Packed.narrow(major_range(rows, cuts[pieces.start], cuts[pieces.stop]))
        chunks = records.pack(Block(matrix, shares.merged([span for p in pieces for span in needs[p]])))
        for holder, key in keys_by_holder.items():
            store.put(key, chunks)
            gains[:, holder] += matrix.nnz, sum(map(len, chunks))

    write(placed.share(worker), {worker: keys.owned(folder, worker)})
    for piece in placed.share(worker):
        if cuts[piece] < cuts[piece + 1] and placed.holders[piece]:
            write(range(piece, piece + 1), {i: keys.copy(folder, piece, i) for i in placed.holders[piece]})
    return gains
