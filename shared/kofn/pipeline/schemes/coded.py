"""The paper's schemes, which differ only in their generator matrices."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial

from kofn._surroundings import Entropy
from kofn._types import Array
from kofn.pipeline.decode.assemble import Assembly
from kofn.pipeline.decode.assemble_sparse import SparseAssembly
from kofn.pipeline.decode.check import Checker
from kofn.pipeline.decode.coded_view import CodedView
from kofn.pipeline.decode.solve import Solver
from kofn.pipeline.model.job import Job
from kofn.pipeline.model.manifest import (
    BlockChecks,
    FreivaldsImage,
    FreivaldsVector,
    Manifest,
    StripeKey,
)
from kofn.pipeline.model.messages import Block
from kofn.pipeline.model.products import Product
from kofn.pipeline.schedule.scheduler import AskOnce
from kofn.pipeline.schemes.coded_blocks import encode_blocks, seal_blocks
from kofn.pipeline.schemes.scheme import Scheme, StoredObject
from kofn.pipeline.schemes.sizing import Sizing
from kofn.storage import keys
from kofn.storage.store import Store


class Coded(Scheme[CodedView]):
    """Each worker multiplies a combination of blocks, and any k results decode. See ``Scheme``."""

    view = CodedView
    encode_stripe = staticmethod(encode_blocks)

    @property
    def narrowest_stripe(self) -> int:
        return self.code.blocks

    @property
    def sizing(self) -> Sizing:
        return Sizing(self.code)

    def seal(
        self,
        store: Store,
        manifest: Manifest,
        product: Product,
        totals: Mapping[str, Array],
        entropy: Entropy,
    ) -> None:
        seal_blocks(store, manifest, product, entropy)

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
        return AskOnce(self.code, job.history)

    def judge_and_decoder(self, view: CodedView, job: Job, x: Callable[[], Array]) -> tuple[Checker, Solver]:
        solver = Solver(view, job)
        return Checker(view, job, solver, lambda: job.checked_x(x())), solver

    def assembly(self, job: Job) -> type[Assembly]:
        return SparseAssembly if job.columns else Assembly
