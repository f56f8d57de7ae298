"""The matrix of a PCA with ``max_value``: the chosen columns, scaled and clipped, and encoded anew."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from kofn._surroundings import Entropy
from kofn._types import Array
from kofn.api.matrix import CodedMatrix
from kofn.backends.inputs.matrices import Shards
from kofn.backends.stored_entries import Rectangle, has_plain_rows, rectangles
from kofn.errors import NotFound
from kofn.formats.chunk import Chunk, Extent
from kofn.formats.reading import Reader
from kofn.linalg.pca import clipped
from kofn.pipeline.encode.encoder import Coded, describe, encode_part, seal
from kofn.pipeline.encode.selection import spread
from kofn.pipeline.encode.stripes import spans
from kofn.pipeline.model.code import design
from kofn.pipeline.model.manifest import Encoding, Manifest
from kofn.pipeline.model.products import Product
from kofn.pipeline.model.settings import Settings
from kofn.pipeline.model.stripe_data import MatrixInfo, StripeData


class Clipping(NamedTuple):
    """The arguments of ``linalg.pca.clipped``, for the columns in ``mask``."""

    mask: Array
    mean: Array
    deviations: Array
    limit: float
    center: bool

    def of(self, part: Rectangle, *, keeps_pattern: bool) -> Rectangle:
        own = self.mask[part.columns] | keeps_pattern
        chosen = part.column + np.flatnonzero(own)
        A = part.matrix if own.all() else part.matrix[:, np.flatnonzero(own)]
        A = clipped(A, self.mean[chosen], self.deviations[chosen], self.limit, center=self.center)
        if keeps_pattern:
            A.data[A.data == 0] = np.finfo(float).tiny
        return part._replace(matrix=spread(A, own))


def clipped_matrix(M: CodedMatrix, clipping: Clipping, nnz: int) -> CodedMatrix:
    """Encode the clipped columns, which have ``nnz`` nonzeros, with as much hidden as M has.

    The other columns of the result are not to be used.
    """
    session, manifest = M._session, M._manifest
    settings = replace(manifest.encoding.settings.as_it_stands(), product="both")
    if not (settings.hide or settings.privacy):
        settings = replace(settings, scheme="hedged", exact=False, product=Product.AX.value)
    count, read = rectangles(session, manifest, M.timeout)

    def part(number: int) -> Rectangle:
        # The pattern of hidden values must show neither which columns were chosen nor which were clipped.
        return clipping.of(read(number), keeps_pattern=settings.hide == "values")

    def encode() -> Manifest:
        if session.backend.stores_encodings and has_plain_rows(manifest):
            return _stripe_by_stripe(M, settings, part, nnz)
        extent = Extent(manifest.label, manifest.shape)
        chunks = ((0, Chunk(own.matrix, extent, (own.row, own.column))) for own in map(part, range(count)))
        shards = Shards(manifest.label, chunks, 1, "entries")
        return session.backend.encode(shards, None, settings, Reader(), session.progress)

    derived = CodedMatrix(session, session.journal.once("clipped matrix", Manifest, encode))
    derived.timeout = M.timeout
    return derived


class _StripeSecrets(Entropy):
    """Draws a stripe's Freivalds vector from the encoding's own secret, so that two encoders agree."""

    def __init__(self, encoding: Encoding, stripe: int) -> None:
        self._seed = [encoding.check_seed, 1 + stripe]

    def generator(self) -> np.random.Generator:
        return np.random.default_rng(self._seed)


def _stripe_by_stripe(
    M: CodedMatrix, settings: Settings, part: Callable[[int], Rectangle], nnz: int
) -> Manifest:
    """Make a stripe of each of M's. Nothing is sorted again, and the stripes do not wait for each other."""
    session, backend, old = M._session, M._session.backend, M._manifest.stripes_for(Product.AX)

    def begin() -> Encoding:
        new = Encoding.new(settings, design(settings), backend.clock, backend.entropy)
        return replace(new, id=backend.id_prefix + new.id)

    encoding, store = session.journal.once("clipped encoding", Encoding, begin), backend.store
    session.own(encoding)
    places = spans([stripe.block_nnz[0] + stripe.height for stripe in old], nnz)

    def encode(numbers: range) -> Coded:
        def stripe(number: int) -> tuple[StripeData, Entropy]:
            own = part(number)
            own.matrix.eliminate_zeros()
            data = StripeData(Product.AX, own.row, own.matrix.T, 0, places[number])
            return data, _StripeSecrets(encoding, number)

        return encode_part(store, encoding, M.shape, map(stripe, numbers), numbers.start)

    parts = list(session.journal.each("clipping", Coded, encode, len(old)))
    stripes, sums = [stripe for own in parts for stripe in own.stripes], [own.sums for own in parts]
    manifest = describe(encoding, MatrixInfo(M.shape, nnz, False), stripes, backend.clock)
    try:
        return seal(store, manifest, sums)
    except NotFound:  # Another invocation has sealed it meanwhile, and removed the partial sums.
        return seal(store, manifest, sums)
