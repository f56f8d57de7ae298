"""The hedged scheme, which costs nothing until a worker straggles."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise

import numpy as np
from msgspec.structs import replace

from kofn._surroundings import Entropy
from kofn._types import Array
from kofn.coding.exact import Exact, in_fixed_point
from kofn.coding.floating import LEAST_EXPONENT, away_from_zero
from kofn.coding.ranges import touched
from kofn.coding.scaling import ZERO, log_norms, shift
from kofn.kernels.compressed import Compressed
from kofn.pipeline.decode.assemble import Assembly
from kofn.pipeline.decode.join import JoinedSparseAssembly, Joiner, SumAssembly
from kofn.pipeline.decode.piece_view import PieceView
from kofn.pipeline.decode.vote import Voter
from kofn.pipeline.model.job import Job
from kofn.pipeline.model.manifest import (
    Encoding,
    FreivaldsImage,
    FreivaldsVector,
    Manifest,
    Pieces,
    StoredPieces,
    Stripe,
    StripeKey,
)
from kofn.pipeline.model.messages import Block
from kofn.pipeline.model.pieces import PieceIndex, checksum
from kofn.pipeline.model.placement import cut_into_pieces
from kofn.pipeline.model.products import Product
from kofn.pipeline.model.stripe_data import Segment, StripeData, segment
from kofn.pipeline.schedule.share_schedule import PieceTerms, ShareSchedule
from kofn.pipeline.schemes.hedged_sizing import HedgedSizing
from kofn.pipeline.schemes.scheme import EncodedStripe, Scheme, StoredObject, Sums, Use
from kofn.pipeline.schemes.sizing import Sizing
from kofn.storage import keys, records
from kofn.storage.packed import Packed
from kofn.storage.store import Store

_LARGEST = 1e300  # JSON has no infinity.
_EVERY_PRODUCT: tuple[Use, ...] = ("joined", "transposed", "gram")


class HedgedScheme(Scheme[PieceView]):
    """Each worker multiplies plain pieces, and others cover for one that is late. See ``Scheme``."""

    view: type[PieceView] = PieceView

    @property
    def stripes_at_once(self) -> int:
        return 1 if self.code.exact else 3  # Storing a stripe as it is takes little memory.

    @property
    def sizing(self) -> Sizing:
        return HedgedSizing(self.code, self.view.piece_map)

    def encode_stripe(
        self, store: Store, encoding: Encoding, entry: Stripe, stripe: StripeData, entropy: Entropy
    ) -> EncodedStripe:
        """Store a stripe's columns once, as the rows of a matrix S, in pieces that are read by range.

        Nothing that is stored depends on the number of workers.
        """
        A, arithmetic = stripe.columns, self.arithmetic
        first, column_cuts = cut_into_pieces(A.indptr, stripe.span)
        if self.code.exact:
            S, exponents, is_scaled = in_fixed_point(A)
            packed, norms = Packed.narrow(S), np.zeros(0)
            u = arithmetic.freivalds_vector(S.shape[0], entropy)
            coarse = np.unpackbits(Exact().coarse_inputs(A.T), count=A.shape[0]).astype(float)
            image = arithmetic.matmul(S.T, u[:, None])[:, 0]
            sums = {"image": segment(stripe.top, image), "coarse": segment(stripe.top, coarse)}
        else:
            S, logs, is_scaled = A.T, log_norms(A.T), False
            packed, exponents = Packed.narrow(S), np.rint(logs).astype(np.int32)
            # The columns are not scaled, so the Freivalds vector is.
            u = arithmetic.freivalds_vector(S.shape[0], entropy)
            u = shift(u, -np.maximum(exponents, LEAST_EXPONENT))
            with np.errstate(all="ignore"):
                norms, sums = np.exp2(logs), _images(packed, u, _common_vector(encoding, stripe), stripe)

        chunks = records.pack(Block(packed))
        store.put(keys.pieces(encoding.folder(entry.label)), chunks)
        scales = exponents if self.code.exact else np.empty(0, np.int32)
        records.save(store, encoding.secret(entry.label), StripeKey(np.empty(0, np.int32), scales, u=u))

        cuts = column_cuts * (S.shape[0] // A.shape[1] if A.shape[1] else 1)
        (values, indices, pointers), entries = packed.arrays, S.indptr[cuts].tolist()
        parts = list(zip(pairwise(entries), pairwise(cuts.tolist()), strict=True))
        with np.errstate(all="ignore"):
            stored = StoredPieces(
                arrays=records.locate(chunks[0]),
                widen_to=packed.dtype.str,
                entries=entries,
                checksums=[
                    checksum(values[a:b], indices[a:b], pointers[i : j + 1]) for (a, b), (i, j) in parts
                ],
                norm=float(min(norms.sum(), _LARGEST)),
                gram_norm=min(float(norms @ norms), _LARGEST),
                fullest=int(stripe.row_counts[1].max(initial=0)),
            )
        needs = [(p, *span) for p, ((a, b), _) in enumerate(parts) for span in touched(indices[a:b])]
        filled = np.maximum(exponents[exponents != ZERO], LEAST_EXPONENT)
        pieces = Pieces(
            cuts=cuts,
            nnz=np.diff(A.indptr[column_cuts]).astype(np.int64),
            needs=np.array(needs, np.int64).reshape(-1, 3),
            exponents=(int(filled.min(initial=0)), int(filled.max(initial=0))),
            first=first,
            stored=stored,
            is_scaled=is_scaled,
        )
        slack, size = arithmetic.slack(np.diff(S.indptr), A.shape[0]), sum(map(len, chunks))
        named = {f"{stripe.product}/{name}": part for name, part in sums.items()}
        entry = replace(entry, height=S.shape[0], slack=slack, block_nnz=[S.nnz], block_bytes=[size])
        return EncodedStripe(replace(entry, pieces=pieces), exponents, named)

    def seal(self, store: Store, manifest: Manifest, product: Product, sums: Sums, entropy: Entropy) -> None:
        encoding, (inputs, outputs) = manifest.encoding, product.oriented(manifest.shape)
        index = PieceIndex(encoding.root, manifest.stripes_for(product))
        records.save(store, keys.pieces(encoding.folder(product)), index)
        coarse = sums.get(f"{product}/coarse")
        bits = None if coarse is None else np.packbits(coarse[:inputs] > 0)
        for name, length in (("image", inputs), ("transposed", outputs), ("gram", inputs)):
            if (image := sums.get(f"{product}/{name}")) is not None:
                records.save(store, encoding.secret(product, name), FreivaldsImage(image[:length], bits))
        if not self.code.exact:
            p = away_from_zero(inputs, np.random.default_rng(encoding.check_seed))
            records.save(store, encoding.secret(product), FreivaldsVector(p, np.ones(1)))

    def stored_objects(self, manifest: Manifest, product: Product) -> Iterator[StoredObject]:
        encoding, stored = manifest.encoding, partial(StoredObject, product=product)
        yield stored(keys.pieces(encoding.folder(product)), PieceIndex, _EVERY_PRODUCT)
        for stripe in manifest.stripes_for(product):
            yield stored(keys.pieces(encoding.folder(stripe.label)), Block, _EVERY_PRODUCT, stripe=stripe)
            yield stored(encoding.secret(stripe.label), StripeKey, ("joined",))
        yield stored(encoding.secret(product, "image"), FreivaldsImage, ("joined",))
        if manifest.can_sum:
            yield stored(encoding.secret(product), FreivaldsVector, ("transposed", "gram"))
            yield stored(encoding.secret(product, "transposed"), FreivaldsImage, ("transposed",))
            yield stored(encoding.secret(product, "gram"), FreivaldsImage, ("gram",))

    def schedule(self, view: PieceView, job: Job) -> ShareSchedule:
        placed, terms = view.placement(job.history), None
        if job.columns:
            terms = PieceTerms(placed, job.columns.terms, view.nnz / self.code.workers, len(job.spec.panels))
        return ShareSchedule(placed, self.code.stragglers, job.history, terms)

    def judge_and_decoder(self, view: PieceView, job: Job, x: Callable[[], Array]) -> tuple[Voter, Joiner]:
        voter = Voter(view, job)
        return voter, Joiner(view, job, voter)

    def assembly(self, job: Job) -> type[Assembly]:
        return JoinedSparseAssembly if job.columns else SumAssembly if job.spec.summed else Assembly


def _common_vector(encoding: Encoding, stripe: StripeData) -> Array:
    """A stripe's range of the Freivalds vector p that checks sums. It has an entry for each input."""
    generator = np.random.PCG64(encoding.check_seed).advance(stripe.top)
    return away_from_zero(stripe.columns.shape[0], np.random.Generator(generator))


def _images(packed: Packed, u: Array, p: Array, stripe: StripeData) -> dict[str, Segment]:
    """The vectors whose inner products with x must equal u·Sx, p·Sᵀx and p·SᴴSx."""
    (rows, columns), arrays = packed.shape, (packed.values(), *packed.arrays[1:])
    S, transposed = Compressed((rows, columns), "csr", *arrays), Compressed((columns, rows), "csc", *arrays)
    q = S.times(p[:, None])
    return {
        "image": segment(stripe.top, transposed.times(u[:, None])[:, 0]),
        "transposed": segment(stripe.start, q[:, 0]),
        "gram": segment(stripe.top, transposed.times(q.conj())[:, 0]),
    }
