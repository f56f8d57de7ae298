"""The hedged scheme, which costs nothing until a worker straggles."""

from collections.abc import Callable, Iterator, Mapping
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
from kofn.pipeline.decode.decoder import Decoder, Judge
from kofn.pipeline.decode.join import JoinedSparseAssembly, Joiner, SumAssembly
from kofn.pipeline.decode.piece_view import PieceView
from kofn.pipeline.decode.stored_sums import TrustingVoter
from kofn.pipeline.decode.vote import Voter
from kofn.pipeline.model.check_records import FreivaldsImage, FreivaldsVector
from kofn.pipeline.model.job import Job
from kofn.pipeline.model.manifest import Encoding, Manifest, Pieces, StoredPieces, Stripe, StripeKey
from kofn.pipeline.model.messages import Block
from kofn.pipeline.model.pieces import PieceIndex, checksum
from kofn.pipeline.model.placement import cut_into_pieces
from kofn.pipeline.model.products import Product
from kofn.pipeline.model.stripe_data import Segment, StripeData, segment
from kofn.pipeline.schedule.scheduler import Schedule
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
    has_readable_pieces = True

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
        A, arithmetic, key = stripe.columns, self.arithmetic, keys.pieces(encoding.folder(entry.label))
        if self.code.exact:
            S, exponents, is_scaled = in_fixed_point(A)
            packed, norms = Packed.narrow(S), np.zeros(0)
            u = arithmetic.freivalds_vector(S.shape[0], entropy)
            image = arithmetic.matmul(S.T, u[:, None])[:, 0]
            sums = {"image": segment(stripe.top, image), "coarse": coarse_inputs(stripe)}
        else:
            S, logs, is_scaled = A.T, log_norms(A.T), False
            packed, exponents = Packed.narrow(S), np.rint(logs).astype(np.int32)
            # The columns are not scaled, so the Freivalds vector is.
            u = arithmetic.freivalds_vector(S.shape[0], entropy)
            u = shift(u, -np.maximum(exponents, LEAST_EXPONENT))
            with np.errstate(all="ignore"):
                norms, sums = np.exp2(logs), _images(packed, u, _common_vector(encoding, stripe), stripe)

        scales = exponents if self.code.exact else np.empty(0, np.int32)
        records.save(store, encoding.secret(entry.label), StripeKey(np.empty(0, np.int32), scales, u=u))
        pieces = cut_stripe(packed, A.indptr, stripe.span)
        stored, size = store_pieces(store, key, packed, pieces.cuts)
        with np.errstate(all="ignore"):
            stored = replace(
                stored,
                norm=float(min(norms.sum(), _LARGEST)),
                gram_norm=min(float(norms @ norms), _LARGEST),
                fullest=int(stripe.row_counts[1].max(initial=0)),
            )
        filled = np.maximum(exponents[exponents != ZERO], LEAST_EXPONENT)
        extremes = int(filled.min(initial=0)), int(filled.max(initial=0))
        pieces = replace(pieces, exponents=extremes, stored=stored, is_scaled=is_scaled)
        slack = arithmetic.slack(np.diff(S.indptr), A.shape[0])
        named = {f"{stripe.product}/{name}": part for name, part in sums.items()}
        entry = replace(entry, height=S.shape[0], slack=slack, block_nnz=[S.nnz], block_bytes=[size])
        return EncodedStripe(replace(entry, pieces=pieces), exponents, named)

    def seal(self, store: Store, manifest: Manifest, product: Product, sums: Sums, entropy: Entropy) -> None:
        encoding, (inputs, outputs) = manifest.encoding, product.oriented(manifest.shape)
        index = PieceIndex(encoding.root, manifest.stripes_for(product))
        records.save(store, keys.pieces(encoding.folder(product)), index)
        store_images(store, manifest, product, sums, {"image": inputs, "transposed": outputs, "gram": inputs})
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

    def schedule(self, view: PieceView, job: Job) -> Schedule:
        placed, terms = view.placement(job.history), None
        if job.columns:
            terms = PieceTerms(placed, job.columns.terms, view.nnz / self.code.workers, len(job.spec.panels))
        return ShareSchedule(placed, self.code.stragglers, job.history, terms)

    def judge_and_decoder(self, view: PieceView, job: Job, x: Callable[[], Array]) -> tuple[Judge, Decoder]:
        voter = (TrustingVoter if job.spec.shares_sums else Voter)(view, job)
        return voter, Joiner(view, job, voter)

    def assembly(self, job: Job) -> type[Assembly]:
        return JoinedSparseAssembly if job.columns else SumAssembly if job.spec.summed else Assembly


def cut_stripe(packed: Packed, pointers: Array, span: tuple[float, float]) -> Pieces:
    """Cut a stripe into pieces, and find the inputs that each touches.

    Args:
        packed: Its columns as rows. In exact arithmetic, a complex column has two.
        pointers: Where each column's nonzeros start, and then their number.
        span: As in ``StripeData``.
    """
    (height, inputs), (first, column_cuts) = packed.shape, cut_into_pieces(pointers, span)
    cuts = column_cuts * (height // (len(pointers) - 1) if height else 1)
    needs: list[tuple[int, int, int]] = []
    for piece, (start, stop) in enumerate(pairwise(_entries(packed, cuts))):
        if start < stop:
            ranges = [(0, inputs)] if packed.layout == "dense" else touched(packed.arrays[1][start:stop])
            needs += [(piece, *own) for own in ranges]
    nnz = np.diff(pointers[column_cuts]).astype(np.int64)
    return Pieces(cuts, nnz, np.array(needs, np.int64).reshape(-1, 3), (0, 0), first)


def store_pieces(store: Store, key: str, packed: Packed, cuts: Array) -> tuple[StoredPieces, int]:
    """Store a stripe whose pieces start at the rows ``cuts``. Gives where they lie, and the record's size."""
    chunks, entries = records.pack(Block(packed)), _entries(packed, cuts)
    store.put(key, chunks)
    arrays = [packed.arrays[0].reshape(-1)] if packed.layout == "dense" else packed.arrays
    located = records.locate(chunks[0])
    if arrays[0].dtype.kind == "V":  # The record knows only the single residues.
        located[0] = arrays[0].dtype.str, located[0][1]
    checksums = list(map(partial(checksum, arrays), pairwise(entries), pairwise(cuts.tolist())))
    return StoredPieces(located, packed.dtype.str, entries, checksums), sum(map(len, chunks))


def _entries(packed: Packed, rows: Array) -> list[int]:
    """Give the first entry of each of these rows."""
    return list((rows * packed.shape[1] if packed.layout == "dense" else packed.arrays[2][rows]).tolist())


def coarse_inputs(stripe: StripeData) -> Segment:
    """Mark with 1 the inputs that meet an entry which fixed point rounds badly."""
    bits = Exact().coarse_inputs(stripe.columns.T)
    return segment(stripe.top, np.unpackbits(bits, count=stripe.columns.shape[0]).astype(float))


def store_images(
    store: Store, manifest: Manifest, product: Product, sums: Sums, lengths: Mapping[str, int]
) -> None:
    """Store those images of Freivalds vectors in ``lengths`` to which the stripes have added."""
    coarse = sums.get(f"{product}/coarse")
    bits = None if coarse is None else np.packbits(coarse[: product.oriented(manifest.shape)[0]] > 0)
    for name, length in lengths.items():
        if (image := sums.get(f"{product}/{name}")) is not None:
            records.save(store, manifest.encoding.secret(product, name), FreivaldsImage(image[:length], bits))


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
