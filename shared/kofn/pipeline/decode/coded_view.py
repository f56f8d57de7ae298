"""What the decoder knows of a matrix in the paper's schemes: the generator, and a check for each block."""

from collections.abc import Iterable
from functools import cached_property, lru_cache, partial

from kofn._types import Array, Matrix
from kofn.pipeline.decode.assignments import CodedBlocks
from kofn.pipeline.decode.decoder_view import LOADING_BYTES, DecoderView, ResultSizes
from kofn.pipeline.model.check_records import BlockChecks, SpareChecks
from kofn.pipeline.model.code import can_decode
from kofn.pipeline.model.manifest import Stripe, load_secret
from kofn.pipeline.model.messages import Place


class CodedView(DecoderView):
    """The view of a matrix whose workers each hold a coded block. ``DecoderView`` describes each method."""

    def _set_up(self) -> None:
        self.assignments = CodedBlocks(self.code, self.arithmetic, self.stripes)
        norms = abs(self.code.generator).sum(axis=1, dtype=float)
        self.widest = float(norms.max())
        self.slacks = self.tolerance * norms
        """The tolerance of each task."""
        self.invert = lru_cache(64)(self._invert)

    @cached_property
    def places(self) -> list[Place]:
        return [
            Place(self._manifest.encoding.folder(stripe.label), *stripe.inputs) for stripe in self.stripes
        ]

    @cached_property
    def sizes(self) -> ResultSizes:
        code, heights = self.code, [stripe.height for stripe in self.stripes]
        block = LOADING_BYTES * max(max(stripe.block_nnz) for stripe in self.stripes)
        if code.primes == 2:  # Dense residues are multiplied as they are read, into a buffer that may grow.
            block = 9 * max(max(stripe.block_bytes) for stripe in self.stripes) // 8
        own = code.tasks * sum(heights)
        return ResultSizes(code.workers * own, own, code.tasks * max(heights), block)

    @property
    def weights(self) -> Array:
        return self._freivalds.weights

    def can_decode(self, workers: Iterable[int]) -> bool:
        """Tell whether these workers are enough, and their rows of the generator have full rank."""
        return can_decode(self.code, tuple(sorted(workers)), self.invert)

    def check_keys(self) -> list[tuple[str, int]]:
        """Give the key of each record of block checks, and the entry of x at which its images start."""
        return [(self._manifest.encoding.secret(s.label, "checks"), s.inputs[0]) for s in self.stripes]

    def block_targets(self, x: Array) -> Array:
        """What each block's projected product must be. This reads about as much as one product does.

        A matrix that was stored without spare checks gains them here, for as long as this view lasts.
        """
        total, spares = None, None
        if self._spares is None:
            spares = SpareChecks.draw(self.code, len(x), self._manifest.is_complex, self.entropy)
        for key, start in self.check_keys():
            images = self._secrets.images.get(self._manifest.encoding.id, key, partial(self._images, key))
            own = self.arithmetic.matmul(images, x[start : start + images.shape[1]])
            total = own if total is None else self.arithmetic.add(total, own)
            if spares:
                spares.add(images, start)
        self._spares = spares or self._spares
        assert total is not None
        return total

    def _column_exponents(self, stripe: Stripe) -> Array:
        key = self.key(stripe)
        return key.exponents.ravel()[key.places[: stripe.outputs[1] - stripe.outputs[0]]]

    def _invert(self, workers: tuple[int, ...]) -> tuple[Array, float]:
        """The matrix that decodes these workers' results, and its condition number."""
        return self.arithmetic.invert(self.code._coefficients(*workers))

    def _images(self, key: str) -> tuple[Matrix, int]:
        images = load_secret(self.store, key, BlockChecks).images
        return images.matrix(), images.nbytes
