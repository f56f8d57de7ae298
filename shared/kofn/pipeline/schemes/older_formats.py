"""The schemes as earlier format versions stored them. Each class overrides only what differed."""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial

import numpy as np

from kofn._types import Array
from kofn.coding.arithmetic import Arithmetic
from kofn.coding.floating import Floating
from kofn.coding.mersenne import Mersenne
from kofn.coding.schemes import groups_in_a_share
from kofn.pipeline.decode.coded_view import CodedView
from kofn.pipeline.decode.piece_view import PieceView
from kofn.pipeline.model.check_records import BlockChecks, FreivaldsImage, FreivaldsVector
from kofn.pipeline.model.code import Code
from kofn.pipeline.model.manifest import Manifest, StripeKey, load_secret
from kofn.pipeline.model.messages import Block, Place
from kofn.pipeline.model.pieces import PieceMap
from kofn.pipeline.model.placement import Placement, place
from kofn.pipeline.model.products import Product
from kofn.pipeline.schemes.coded import CodedScheme, whole_check
from kofn.pipeline.schemes.hedged import HedgedScheme
from kofn.pipeline.schemes.scheme import StoredObject
from kofn.storage import keys


class _OnePrime:
    """Before version 4, exact arithmetic was modulo 2⁶¹ − 1."""

    code: Code

    @property
    def arithmetic(self) -> Arithmetic:
        return Mersenne() if self.code.exact else Floating()


class CodedVersion3(_OnePrime, CodedScheme):
    """The paper's schemes in version 3."""


class HedgedVersion3(_OnePrime, HedgedScheme):
    """The hedged scheme in version 3."""

    def __init__(self, code: Code) -> None:
        super().__init__(code)
        self.has_readable_pieces &= not code.exact


class _OptionalMargins:
    """Before version 3 a matrix may have no margins, and one with a single stripe keeps them there."""

    always_has_margins = False

    def margins_key(self, manifest: Manifest) -> str:
        encoding = manifest.encoding
        first, *others = manifest.stripes_for(encoding.settings.products[0])
        return encoding.secret(keys.MARGINS) if others else encoding.secret(first.label, keys.MARGINS)


class CodedVersion2(_OptionalMargins, CodedVersion3):
    """The paper's schemes in version 2."""


class _MergedChecksView(CodedView):
    """Version 1 has one record with the block checks of all stripes, so each process makes a whole check."""

    def check_keys(self) -> list[tuple[str, int]]:
        return [(self._manifest.encoding.secret(self._product), 0)]

    @cached_property
    def _whole_check(self) -> tuple[FreivaldsVector, FreivaldsImage]:
        checks = [(load_secret(self.store, key, BlockChecks), start) for key, start in self.check_keys()]
        return whole_check(self._manifest, self.arithmetic, self._product, checks, self.entropy)

    @cached_property
    def _freivalds(self) -> FreivaldsVector:
        return self._whole_check[0]

    def _load_image(self) -> FreivaldsImage:
        return self._whole_check[1]


class CodedVersion1(CodedVersion2):
    """The paper's schemes in version 1."""

    view = _MergedChecksView

    def stored_objects(self, manifest: Manifest, product: Product) -> Iterator[StoredObject]:
        yield StoredObject(manifest.encoding.secret(product), BlockChecks, ("joined",), product)
        yield from (
            own for own in super().stored_objects(manifest, product) if own.kind in (StripeKey, Block)
        )


class _FixedPlacement(Placement):
    """Shares that are stored as such, and so cannot follow the workers' speeds."""

    def following(self, speeds: Sequence[float]) -> Placement:
        return self


class _CopiedPieces(PieceMap):
    """Pieces that are one group each, and that only the holders of their s copies can cover."""

    def placement(self, code: Code) -> Placement:
        even, n, s = super().placement(code), code.workers, code.stragglers
        fixed = place(even.sizes, n, s, range(0, len(even.sizes) + 1, groups_in_a_share(n, s)))
        return _FixedPlacement(
            even.sizes, fixed.cuts, fixed.holders, fixed.holders, even.share_bytes / (s + 1)
        )


class _CopiesView(PieceView):
    """The view of a hedged matrix with a record for each share and for each copy of a piece."""

    is_shared, piece_map = False, _CopiedPieces

    def _set_up(self) -> None:
        super()._set_up()
        self.tolerance *= self.code.workers  # The stored slack is that of one share.

    @cached_property
    def places(self) -> list[Place]:
        empty = (tuple(np.flatnonzero(np.diff(own.cuts) == 0).tolist()) for own in self.pieces.cut)
        folder = self._manifest.encoding.folder
        return [Place(folder(s.label), *s.inputs, own) for s, own in zip(self.stripes, empty, strict=True)]

    @property
    def _is_widened(self) -> bool:
        return True

    @cached_property
    def _freivalds_vectors(self) -> list[Array]:
        # Each piece has a weight too.
        vectors = np.split(self._freivalds.u, np.cumsum([stripe.height for stripe in self.stripes])[:-1])
        weights = (np.repeat(self._freivalds.weights, np.diff(own.cuts)) for own in self.pieces.cut)
        return list(map(self.arithmetic.multiply, vectors, weights))


class HedgedVersion2(_OptionalMargins, HedgedVersion3):
    """The hedged scheme in version 2."""

    view, has_readable_pieces = _CopiesView, False

    def stored_objects(self, manifest: Manifest, product: Product) -> Iterator[StoredObject]:
        encoding, needed = manifest.encoding, partial(StoredObject, uses=("joined",), product=product)
        pieces = _CopiedPieces(manifest.stripes_for(product))
        placed = pieces.placement(self.code)
        yield needed(encoding.secret(product), FreivaldsVector)
        yield needed(encoding.secret(product, "image"), FreivaldsImage)
        for stripe, cut in zip(pieces.stripes, pieces.cut, strict=True):
            folder = encoding.folder(stripe.label)
            if self.code.exact:
                yield needed(encoding.secret(stripe.label), StripeKey)
            yield StoredObject(encoding.secret(stripe.label, "checks"), BlockChecks, (), product)
            for worker in range(self.code.workers):
                yield needed(keys.owned(folder, worker), Block, worker=worker)
                for piece in placed.copies(worker):
                    if cut.cuts[piece] < cut.cuts[piece + 1]:
                        yield needed(keys.copy(folder, piece, worker), Block, worker=worker)
