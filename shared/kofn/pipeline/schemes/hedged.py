"""The hedged scheme, which costs nothing until a worker straggles."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial

from kofn._surroundings import Entropy
from kofn._types import Array
from kofn.pipeline.decode.assemble import Assembly
from kofn.pipeline.decode.assemble_pieces import JoinedSparseAssembly, SumAssembly
from kofn.pipeline.decode.join import Joiner
from kofn.pipeline.decode.piece_view import PieceView
from kofn.pipeline.decode.vote import Voter
from kofn.pipeline.model.job import Job
from kofn.pipeline.model.manifest import (
    FreivaldsImage,
    FreivaldsVector,
    Manifest,
    StripeKey,
)
from kofn.pipeline.model.messages import Block
from kofn.pipeline.model.pieces import PieceIndex
from kofn.pipeline.model.products import Product
from kofn.pipeline.schedule.share_schedule import ShareSchedule
from kofn.pipeline.schedule.terms import PieceTerms
from kofn.pipeline.schemes.hedged_shares import encode_shares, seal_shares
from kofn.pipeline.schemes.hedged_sizing import HedgedSizing
from kofn.pipeline.schemes.scheme import Scheme, StoredObject, Use
from kofn.pipeline.schemes.sizing import Sizing
from kofn.storage import keys
from kofn.storage.store import Store

_EVERY_PRODUCT: tuple[Use, ...] = ("joined", "transposed", "gram")


class Hedged(Scheme[PieceView]):
    """Each worker multiplies plain pieces, and others cover for one that is late. See ``Scheme``."""

    view: type[PieceView] = PieceView
    encode_stripe = staticmethod(encode_shares)

    @property
    def stripes_at_once(self) -> int:
        return 1 if self.code.exact else 3  # Storing a stripe as it is takes little memory.

    @property
    def sizing(self) -> Sizing:
        return HedgedSizing(self.code, self.view.piece_map)

    def seal(
        self,
        store: Store,
        manifest: Manifest,
        product: Product,
        totals: Mapping[str, Array],
        entropy: Entropy,
    ) -> None:
        seal_shares(store, manifest, product, totals)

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
