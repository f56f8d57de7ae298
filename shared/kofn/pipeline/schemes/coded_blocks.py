"""The encoder's work in the paper's schemes: a coded block for each worker, and the vectors that check them.

Each stripe keeps an image of its Freivalds vector under every block. Together these can be as large as the
matrix, so they are only ever streamed: once to add them up into the whole check, and again if that fails.
"""

from collections.abc import Callable, Iterable
from concurrent.futures import Executor, ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from kofn._surroundings import Entropy
from kofn._types import CSC, Array, Matrix
from kofn.coding import masks
from kofn.coding.arithmetic import Arithmetic
from kofn.coding.layout import deal, loads
from kofn.coding.sparse import padded_rows
from kofn.pipeline.model.code import Code, arithmetic_of
from kofn.pipeline.model.manifest import (
    BlockChecks,
    EncodedStripe,
    Encoding,
    FreivaldsImage,
    FreivaldsVector,
    Manifest,
    StripeKey,
    load_secret,
)
from kofn.pipeline.model.messages import Block
from kofn.pipeline.model.products import Product
from kofn.pipeline.model.stripe_data import StripeData
from kofn.storage import keys, records
from kofn.storage.packed import Packed
from kofn.storage.store import Store

MOST_THREADS = 2
"""Blocks built at once. scipy's kernels and the writes release the GIL; each thread holds one block."""


class _Dealt(NamedTuple):
    """A stripe's columns in blocks, scaled."""

    order: Array
    """The column at each place, as blocks × height."""
    counts: Array
    """The nonzeros at each place."""
    exponents: Array
    blocks: list[Matrix]


def encode_blocks(
    store: Store, encoding: Encoding, label: str, stripe: StripeData, entropy: Entropy
) -> EncodedStripe:
    """Code one stripe by the paper's Algorithm 1 or, with masks, by Algorithm 2.

    The columns are dealt into blocks, and each worker gets the combinations in its rows of the generator.

    Args:
        store: Where the coded blocks and the decoder's records go.
        encoding: The code and the settings.
        label: The name of the stripe.
        stripe: The stripe, of shape (inputs, outputs).
        entropy: The source of the secrets.
    """
    code, density, folder = encoding.code, encoding.settings.privacy, encoding.folder(label)
    A, arithmetic = stripe.columns, arithmetic_of(code)

    with ThreadPoolExecutor(MOST_THREADS) as pool:
        order, counts, exponents, blocks = _deal_and_scale(A, encoding, pool)
        height = int(blocks[0].shape[0])
        faintest = 0.0 if code.exact else min(map(_faintest, blocks))
        coded_nnz = _coded_nnz(blocks, code.support) if density else 0
        blocks += masks.draw(code.masks * code.tasks, (height, A.shape[0]), density, entropy)
        masked_nnz = len(code.generator) * blocks[-1].size  # A sparse array's size counts what it stores.
        u = arithmetic.freivalds_vector(height, entropy)
        checks = BlockChecks(u, _images(u, blocks, arithmetic, pool), arithmetic.coarse_inputs(A.T))
        if arithmetic.mixes_by_columns(blocks):
            blocks = list(pool.map(sp.csc_array, blocks))
        write = partial(_write_coded_block, store, folder, code, arithmetic.mixer(blocks))
        del blocks
        nnz, sizes = zip(*pool.map(write, range(code.workers)), strict=True)

    summed = np.minimum(code.weight * counts.max(axis=0), counts.sum(axis=0))
    key = StripeKey(order.astype(np.int32), exponents, summed.astype(np.int32))
    records.save(store, encoding.secret(label), key)
    records.save(store, encoding.secret(label, "checks"), checks)
    return EncodedStripe(
        height=height,
        slack=arithmetic.slack(summed, A.shape[0]),
        block_nnz=list(nnz),
        block_bytes=list(sizes),
        exponents=exponents,
        coded_nnz=coded_nnz,
        unmasked_nnz=max(0, sum(nnz) - masked_nnz) if density else 0,
        faintest=faintest,
    )


def seal_blocks(store: Store, manifest: Manifest, product: Product, entropy: Entropy) -> None:
    """Store the whole check of one product, from the block checks of its stripes."""
    encoding, stripes = manifest.encoding, manifest.stripes_for(product)
    checks = (
        (load_secret(store, encoding.secret(s.label, "checks"), BlockChecks), s.inputs[0]) for s in stripes
    )
    u, image = whole_check(manifest, product, checks, entropy)
    records.save(store, encoding.secret(product, "image"), image)
    records.save(store, encoding.secret(product), u)


def whole_check(
    manifest: Manifest, product: Product, checks: Iterable[tuple[BlockChecks, int]], entropy: Entropy
) -> tuple[FreivaldsVector, FreivaldsImage]:
    """Add up the images of all blocks and stripes, with a random weight for each block."""
    code = manifest.encoding.code
    arithmetic = arithmetic_of(code)
    weights = arithmetic.freivalds_vector(code.generator.shape[1], entropy)
    dtype = complex if manifest.is_complex and not code.exact else weights.dtype
    inputs, _ = product.oriented(manifest.shape)
    image = np.zeros(inputs, dtype)
    vectors, coarse = [], np.zeros(len(image), bool)
    for check, start in checks:
        vectors.append(check.u.copy())
        own = image[start : start + check.images.shape[1]]
        known = 1 if check.coarse is None else np.unpackbits(check.coarse, count=len(own))
        coarse[start : start + len(own)] |= np.asarray(known, bool)
        for weight, (places, values) in zip(weights, check.images.rows(), strict=True):
            own[places] = arithmetic.add(own[places], arithmetic.multiply(values, weight))
    bits = np.packbits(coarse) if code.exact else None
    return FreivaldsVector(np.concatenate(vectors), weights), FreivaldsImage(image, bits)


def _deal_and_scale(A: CSC, encoding: Encoding, pool: Executor) -> _Dealt:
    layout = "contiguous" if encoding.settings.privacy == 1 else encoding.settings.layout
    order = deal(A, encoding.code.support, layout)
    rows, arithmetic = padded_rows(A, order.size), arithmetic_of(encoding.code)
    scaled = pool.map(lambda chosen: arithmetic.scale_block(rows[chosen]), order)
    blocks, exponents = zip(*scaled, strict=True)
    return _Dealt(order, np.diff(rows.indptr)[order], np.stack(exponents), list(blocks))


def _images(u: Array, blocks: list[Matrix], arithmetic: Arithmetic, pool: Executor) -> Packed:
    """Give the image of the Freivalds vector ``u`` under each block, as a row."""
    images = pool.map(lambda block: sp.csr_array(arithmetic.matmul(block.T, u[:, None]).T), blocks)
    return Packed.of(sp.vstack(list(images), format="csr"))


def _write_coded_block(
    store: Store, folder: str, code: Code, mix: Callable[[Array], Matrix], worker: int
) -> tuple[int, int]:
    """Store one worker's coded block, and give its nonzeros and its bytes."""
    block = Block(Packed.of(mix(code.rows(worker))))
    return block.matrix.nnz, records.save(store, keys.owned(folder, worker), block)


def _faintest(block: Any) -> float:
    """Give the least magnitude in a block whose rows have been scaled to 1-norms near 1."""
    return float(abs(block.data).min(initial=1.0))


def _coded_nnz(blocks: list[Any], support: Array) -> int:
    stack = sp.vstack(blocks, format="csr").astype(bool).astype(np.float32)
    return int(loads(stack, np.arange(stack.shape[0]).reshape(len(blocks), -1), support).sum())
