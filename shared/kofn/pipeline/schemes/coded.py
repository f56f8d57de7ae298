"""The paper's schemes, which differ only in their generator matrices.

Each stripe keeps an image of its Freivalds vector under every block. Together these can be as large as the
matrix, so they are only ever streamed: once to add them up into the whole check, and again if that fails.
"""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from msgspec.structs import replace

from kofn._surroundings import Entropy
from kofn._types import CSC, Array
from kofn.coding import masks
from kofn.coding.arithmetic import AnyMatrix, Arithmetic
from kofn.coding.layout import deal, loads
from kofn.coding.sparse import padded_rows
from kofn.kernels.residues import Residues
from kofn.pipeline.decode.assemble import Assembly
from kofn.pipeline.decode.assemble_sparse import SparseAssembly
from kofn.pipeline.decode.check import Checker
from kofn.pipeline.decode.coded_view import CodedView
from kofn.pipeline.decode.solve import Solver
from kofn.pipeline.model.check_records import BlockChecks, FreivaldsImage, FreivaldsVector, SpareChecks
from kofn.pipeline.model.code import Code
from kofn.pipeline.model.job import Job
from kofn.pipeline.model.manifest import Encoding, Manifest, Stripe, StripeKey, load_secret
from kofn.pipeline.model.messages import Block
from kofn.pipeline.model.products import Product
from kofn.pipeline.model.stripe_data import StripeData
from kofn.pipeline.schedule.scheduler import AskOnce
from kofn.pipeline.schemes.scheme import EncodedStripe, Scheme, StoredObject, Sums
from kofn.pipeline.schemes.sizing import MOST_THREADS, Sizing
from kofn.storage import keys, records
from kofn.storage.packed import Packed, is_nonzero
from kofn.storage.store import Store


class _Dealt(NamedTuple):
    """A stripe's columns in blocks, scaled."""

    order: Array
    """The column at each place, as blocks × height."""
    counts: Array
    """The nonzeros at each place."""
    exponents: Array
    blocks: list[Any]


class CodedScheme(Scheme[CodedView]):
    """Each worker multiplies a combination of blocks, and any k results decode. See ``Scheme``."""

    view = CodedView

    @property
    def narrowest_stripe(self) -> int:
        return self.code.blocks

    @property
    def sizing(self) -> Sizing:
        return Sizing(self.code)

    def encode_stripe(
        self, store: Store, encoding: Encoding, entry: Stripe, stripe: StripeData, entropy: Entropy
    ) -> EncodedStripe:
        """Code one stripe by the paper's Algorithm 1 or, with masks, by Algorithm 2.

        The columns are dealt into blocks, and each worker gets the combinations in its rows of the generator.
        """
        code, density, folder = self.code, encoding.settings.privacy, encoding.folder(entry.label)
        A, arithmetic = stripe.columns, self.arithmetic

        with ThreadPoolExecutor(MOST_THREADS) as pool:
            order, counts, exponents, blocks = _deal_and_scale(A, encoding, arithmetic, pool)
            height = int(blocks[0].shape[0])
            faintest = 0.0 if code.exact else min(map(_faintest, blocks))
            coded_nnz = _coded_nnz(blocks, code.support) if density else 0
            shape, residues = (height, A.shape[0]), Residues(code.primes)
            blocks += masks.draw(code.masks * code.tasks, shape, density, residues, entropy)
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
        records.save(store, encoding.secret(entry.label), key)
        records.save(store, encoding.secret(entry.label, "checks"), checks)
        entry = replace(
            entry,
            height=height,
            slack=arithmetic.slack(summed, A.shape[0]),
            block_nnz=list(nnz),
            block_bytes=list(sizes),
            coded_nnz=coded_nnz,
            unmasked_nnz=max(0, sum(nnz) - masked_nnz) if density else 0,
            faintest=faintest,
        )
        return EncodedStripe(entry, exponents)

    def seal(self, store: Store, manifest: Manifest, product: Product, sums: Sums, entropy: Entropy) -> None:
        encoding, stripes = manifest.encoding, manifest.stripes_for(product)
        load = partial(load_secret, store, kind=BlockChecks)
        checks = ((load(encoding.secret(s.label, "checks")), s.inputs[0]) for s in stripes)
        u, image = whole_check(manifest, self.arithmetic, product, checks, entropy)
        records.save(store, encoding.secret(product, "image"), image)
        records.save(store, encoding.secret(product), u)

    def stored_objects(self, manifest: Manifest, product: Product) -> Iterator[StoredObject]:
        encoding, needed = manifest.encoding, partial(StoredObject, uses=("joined",), product=product)
        yield needed(encoding.secret(product), FreivaldsVector)
        yield needed(encoding.secret(product, "image"), FreivaldsImage)
        for stripe in manifest.stripes_for(product):
            yield needed(encoding.secret(stripe.label), StripeKey)
            yield StoredObject(
                encoding.secret(stripe.label, "checks"), BlockChecks, ("localisation",), product
            )
            for worker in range(self.code.workers):
                yield needed(keys.owned(encoding.folder(stripe.label), worker), Block, worker=worker)

    def schedule(self, view: CodedView, job: Job) -> AskOnce:
        return AskOnce(self.code, job.history, view.can_decode)

    def judge_and_decoder(self, view: CodedView, job: Job, x: Callable[[], Array]) -> tuple[Checker, Solver]:
        solver = Solver(view, job)
        return Checker(view, job, solver, lambda: job.checked_x(x())), solver

    def assembly(self, job: Job) -> type[Assembly]:
        return SparseAssembly if job.columns else Assembly


def whole_check(
    manifest: Manifest,
    arithmetic: Arithmetic,
    product: Product,
    checks: Iterable[tuple[BlockChecks, int]],
    entropy: Entropy,
) -> tuple[FreivaldsVector, FreivaldsImage]:
    """Add up the images of all blocks and stripes, with a random weight for each block."""
    code = manifest.encoding.code
    weights = arithmetic.freivalds_vector(code.generator.shape[1], entropy)
    dtype = complex if manifest.is_complex and not code.exact else weights.dtype
    inputs, _ = product.oriented(manifest.shape)
    image = np.zeros(inputs, dtype)
    spares = SpareChecks.draw(code, inputs, manifest.is_complex, entropy)
    vectors, coarse = [], np.zeros(len(image), bool)
    for check, start in checks:
        vectors.append(check.u.copy())
        own = image[start : start + check.images.shape[1]]
        known = 1 if check.coarse is None else np.unpackbits(check.coarse, count=len(own))
        coarse[start : start + len(own)] |= np.asarray(known, bool)
        for weight, (places, values) in zip(weights, check.images.rows(), strict=True):
            own[places] = arithmetic.add(own[places], arithmetic.multiply(values, weight))
        if spares:
            spares.add(check.images.matrix(), start)
    bits = np.packbits(coarse) if code.exact else None
    return FreivaldsVector(np.concatenate(vectors), weights), FreivaldsImage(image, bits, spares)


def _deal_and_scale(A: CSC, encoding: Encoding, arithmetic: Arithmetic, pool: Executor) -> _Dealt:
    layout = "contiguous" if encoding.settings.privacy == 1 else encoding.settings.layout
    order = deal(A, encoding.code.support, layout)
    rows = padded_rows(A, order.size)
    scaled = pool.map(lambda chosen: arithmetic.scale_block(rows[chosen]), order)
    blocks, exponents = zip(*scaled, strict=True)
    return _Dealt(order, np.diff(rows.indptr)[order], np.stack(exponents), list(blocks))


def _images(u: Array, blocks: list[Any], arithmetic: Arithmetic, pool: Executor) -> Packed:
    """Give the image of the Freivalds vector ``u`` under each block, as a row."""

    def image(block: Any) -> tuple[Array, Array]:
        whole = arithmetic.matmul(block.T, u[:, None])[:, 0]
        places = np.flatnonzero(is_nonzero(whole))
        return places, whole[places]

    return Packed.of_rows(list(pool.map(image, blocks)), blocks[0].shape[1])


def _write_coded_block(
    store: Store, folder: str, code: Code, mix: Callable[[Array], AnyMatrix], worker: int
) -> tuple[int, int]:
    """Store one worker's coded block, and give its nonzeros and its bytes."""
    block = Block(Packed.of(mix(code._coefficients(worker))))
    return block.matrix.nnz, records.save(store, keys.owned(folder, worker), block)


def _faintest(block: Any) -> float:
    """Give the least magnitude in a block whose rows have been scaled to 1-norms near 1."""
    return float(abs(block.data).min(initial=1.0))


def _coded_nnz(blocks: list[Any], support: Array) -> int:
    stack = sp.vstack(blocks, format="csr").astype(bool).astype(np.float32)
    return int(loads(stack, np.arange(stack.shape[0]).reshape(len(blocks), -1), support).sum())
