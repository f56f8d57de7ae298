"""Hiding x, the values or all of a matrix: each party computes a hedged exact product with Shamir shares."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import cast

import numpy as np
from msgspec.structs import replace

from kofn._surroundings import Entropy
from kofn._types import CSR, Array
from kofn.coding import shamir
from kofn.coding.exact import in_fixed_point
from kofn.kernels.residues import ResidueMatrix, Residues
from kofn.pipeline.decode.decoder import Decoder, Judge
from kofn.pipeline.decode.interpolate import Interpolator, PartyJudge
from kofn.pipeline.decode.party_view import PartyView, image_name
from kofn.pipeline.decode.piece_view import PieceView
from kofn.pipeline.model.check_records import FreivaldsImage
from kofn.pipeline.model.job import Job
from kofn.pipeline.model.manifest import Encoding, Manifest, Stripe, StripeKey
from kofn.pipeline.model.messages import Block
from kofn.pipeline.model.parties import Parties
from kofn.pipeline.model.pieces import PieceIndex, seen_by
from kofn.pipeline.model.products import Product
from kofn.pipeline.model.stripe_data import StripeData, segment
from kofn.pipeline.schedule.party_schedule import PartySchedule
from kofn.pipeline.schedule.scheduler import Schedule
from kofn.pipeline.schemes.hedged import HedgedScheme, coarse_inputs, cut_stripe, store_images, store_pieces
from kofn.pipeline.schemes.hidden_sizing import HiddenSizing
from kofn.pipeline.schemes.scheme import EncodedStripe, StoredObject, Sums
from kofn.pipeline.schemes.sizing import Sizing
from kofn.storage import keys, records
from kofn.storage.packed import Packed
from kofn.storage.store import Store

_SAMPLE = 4096  # Values.


class HiddenX(HedgedScheme):
    """All parties read the plain pieces, and each gets its own share of x. See ``Scheme``."""

    view = PartyView

    @property
    def sizing(self) -> Sizing:
        return HiddenSizing(self.code)

    def schedule(self, view: PieceView, job: Job) -> Schedule:
        return PartySchedule(cast("PartyView", view), job.history)

    def judge_and_decoder(self, view: PieceView, job: Job, x: Callable[[], Array]) -> tuple[Judge, Decoder]:
        judge = PartyJudge(cast("PartyView", view), job)
        return judge, Interpolator(cast("PartyView", view), job, judge)


class HiddenValues(HiddenX):
    """Each party also has its own shares of the nonzeros, or of every entry. See ``Scheme``."""

    @property
    def _parties(self) -> Parties:
        assert self.code.parties is not None
        return self.code.parties

    def encode_stripe(
        self, store: Store, encoding: Encoding, entry: Stripe, stripe: StripeData, entropy: Entropy
    ) -> EncodedStripe:
        """Store a stripe once for each party. The records differ only in their values."""
        A, arithmetic = stripe.columns, self.arithmetic
        S, exponents, is_scaled = in_fixed_point(A)
        u = arithmetic.freivalds_vector(S.shape[0], entropy)
        records.save(store, encoding.secret(entry.label), StripeKey(np.empty(0, np.int32), exponents, u=u))
        pointers = A.shape[0] * np.arange(A.shape[1] + 1) if self._parties.is_dense else A.indptr
        sums, checksums, pieces = {"coarse": coarse_inputs(stripe)}, [], None
        for party, packed in enumerate(self._shares(S, entropy)):
            pieces = pieces or cut_stripe(packed, pointers, stripe.span)
            key = keys.pieces(encoding.folder(entry.label), party)
            stored, size = store_pieces(store, key, packed, pieces.cuts)
            checksums.append(stored.checksums)
            image = arithmetic.matmul(packed.matrix().T, u[:, None])[:, 0]
            sums[image_name(party)] = segment(stripe.top, image)
        assert pieces is not None
        entry = replace(
            entry,
            height=S.shape[0],
            block_nnz=[stored.entries[-1]],
            block_bytes=[size],
            pieces=replace(
                pieces, stored=replace(stored, checksums=[], by_party=checksums), is_scaled=is_scaled
            ),
            alike=_share_of_commonest(A.data),
        )
        return EncodedStripe(
            entry, exponents, {f"{stripe.product}/{name}": part for name, part in sums.items()}
        )

    def _shares(self, S: CSR, entropy: Entropy) -> Iterator[Packed]:
        """Give each party's shares of a stripe in fixed point, in turn."""
        parties, residues, places = self._parties, Residues(self.code.primes), None
        shape = int(S.shape[0]), int(S.shape[1])
        if parties.is_dense:
            places = np.repeat(shape[1] * np.arange(shape[0]), np.diff(S.indptr)) + S.indices
        secret = np.zeros(shape if parties.is_dense else S.nnz, residues.entry)
        residues.add_multiple(secret, S.data, residues.of(np.array(1)), places)
        for share in shamir.shares(secret, parties.count, parties.colluders, residues, entropy):
            if parties.is_dense:
                yield Packed.of(share)
            else:  # It stays sparse however full it is, as workers read it by ranges of its three arrays.
                yield Packed.compressed(ResidueMatrix.of(S)._replace(data=share))

    def seal(self, store: Store, manifest: Manifest, product: Product, sums: Sums, entropy: Entropy) -> None:
        encoding, (inputs, _) = manifest.encoding, product.oriented(manifest.shape)
        for party in range(self._parties.count):
            stripes = [seen_by(party, stripe) for stripe in manifest.stripes_for(product)]
            key = keys.pieces(encoding.folder(product), party)
            records.save(store, key, PieceIndex(encoding.root, stripes, party))
            store_images(store, manifest, product, sums, {image_name(party): inputs})

    def stored_objects(self, manifest: Manifest, product: Product) -> Iterator[StoredObject]:
        encoding, stored = manifest.encoding, partial(StoredObject, uses=("joined",), product=product)
        stripes = manifest.stripes_for(product)
        yield from (stored(encoding.secret(stripe.label), StripeKey) for stripe in stripes)
        for party in range(self._parties.count):
            yield stored(encoding.secret(product, image_name(party)), FreivaldsImage)
            yield stored(keys.pieces(encoding.folder(product), party), PieceIndex, party=party)
            for stripe in stripes:
                key = keys.pieces(encoding.folder(stripe.label), party)
                yield stored(key, Block, stripe=seen_by(party, stripe), party=party)


def _share_of_commonest(values: Array) -> float:
    sample = np.random.default_rng(0).choice(values, _SAMPLE) if len(values) > _SAMPLE else values
    return float(np.unique(sample, return_counts=True)[1].max(initial=0)) / max(2, len(sample))
