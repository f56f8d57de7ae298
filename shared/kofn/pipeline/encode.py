"""The encoder: stripes in, one block for each worker out."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import scipy.sparse as sp

from kofn._types import CSR, Array, Matrix
from kofn.coding import masks
from kofn.coding.exact import is_whole
from kofn.coding.layout import deal, loads
from kofn.coding.sparse import padded_rows
from kofn.pipeline.code import arithmetic_of
from kofn.pipeline.manifest import Checks, Encoding, Stripe, StripeKey
from kofn.pipeline.messages import Block
from kofn.pipeline.stripes import Cut
from kofn.storage import keys, records
from kofn.storage.packed import Packed
from kofn.storage.store import Store

MOST_THREADS = 2
"""Blocks built at once. scipy's kernels and the writes release the GIL; each thread holds one block."""


def encode_stripe(store: Store, encoding: Encoding, shard: int, cut: Cut) -> Stripe:
    """Code one stripe and store its blocks. Its ranges are relative to its shard until it is sealed."""
    code, A = encoding.code, cut.columns
    arithmetic = arithmetic_of(code)
    label = f"{cut.product}-{shard}-{cut.start}"
    folder = encoding.folder(label)

    density = encoding.settings.privacy
    order = deal(A, code.support, "contiguous" if density == 1 else encoding.settings.layout)
    rows = padded_rows(A, order.size)

    def write_block(worker: int) -> tuple[int, int]:
        block = Block(Packed.of(mix(code.rows(worker))))
        return block.matrix.nnz, records.save(store, keys.owned(folder, worker), block)

    def image(part: Matrix) -> CSR:
        return sp.csr_array(arithmetic.matmul(part.T, probe[:, None]).T)

    with ThreadPoolExecutor(MOST_THREADS) as pool:
        scaled = list(pool.map(lambda chosen: arithmetic.scale_part(rows[chosen]), order))
        parts: list[Matrix] = [part for part, _ in scaled]
        exponents: Array = np.stack([powers for _, powers in scaled])
        height = int(parts[0].shape[0])
        coded_nnz = _coded_nnz(parts, code.support) if density else 0
        parts += masks.draw(code.masks * code.tasks, (height, A.shape[0]), density)
        masked_nnz = len(code.generator) * parts[-1].size  # A sparse array's size counts what it stores.
        probe = arithmetic.probe(height)
        images = sp.vstack(list(pool.map(image, parts)), format="csr")
        mix = arithmetic.mixer(parts)
        del scaled, parts
        nnz, sizes = zip(*pool.map(write_block, range(code.workers)), strict=True)

    records.save(store, keys.secret(folder), StripeKey(order.astype(np.int32), exponents))
    records.save(store, encoding.unsealed(label), Checks(probe, Packed.of(images)))
    counts = np.diff(rows.indptr)[order]
    summed = np.minimum(code.weight * counts.max(axis=0), counts.sum(axis=0))
    return Stripe(
        label=label,
        product=cut.product,
        inputs=(0, int(A.shape[0])),
        outputs=(cut.start, cut.start + int(A.shape[1])),
        height=height,
        longest=int(counts.max()),
        slack=arithmetic.slack(summed, A.shape[0]),
        block_nnz=list(nnz),
        block_bytes=list(sizes),
        integers=("exact" if exponents.max() <= 0 else "beyond") if code.exact and is_whole(A.data) else None,
        coded_nnz=coded_nnz,
        unmasked_nnz=max(0, sum(nnz) - masked_nnz) if density else 0,
    )


def _coded_nnz(parts: list[Any], support: Array) -> int:
    stack = sp.vstack(parts, format="csr").astype(bool).astype(np.float32)
    return int(loads(stack, np.arange(stack.shape[0]).reshape(len(parts), -1), support).sum())
