"""What the decoder knows of a hidden matrix: a hedged one, whose pieces every party multiplies."""

from functools import cached_property, lru_cache, partial

import numpy as np
from msgspec.structs import replace

from kofn._types import Array
from kofn.coding import shamir
from kofn.coding.scaling import peak_exponents
from kofn.kernels.residues import Residues
from kofn.pipeline.decode.decoder_view import ResultSizes
from kofn.pipeline.decode.piece_view import PieceView, holdings
from kofn.pipeline.model.check_records import FreivaldsImage
from kofn.pipeline.model.code import Code, party_code
from kofn.pipeline.model.history import WorkerHistory
from kofn.pipeline.model.manifest import load_secret
from kofn.pipeline.model.messages import Order
from kofn.pipeline.model.placement import Placement
from kofn.storage import keys
from kofn.storage.parallel import in_parallel

_SPARE_BITS = 20  # Rounding a hidden x makes as much noise as coding does with an x so much smaller.


def image_name(party: int) -> str:
    """Name the image of the Freivalds vector under one party's shares of the matrix."""
    return f"image-{party}"


class PartyView(PieceView):
    """The view of a hidden matrix. ``DecoderView`` describes each method."""

    is_shared = False

    def _set_up(self) -> None:
        assert self.code.parties is not None
        self.parties, self.residues = self.code.parties, Residues(self.code.primes)
        super()._set_up()
        codes = (party_code(self.code, len(members)) for members in self.parties.members)
        self._placements = [lru_cache(2)(self.pieces.placement(code).following) for code in codes]
        if self.parties.hides_values:
            folder = self._manifest.encoding.folder(self._product)
            self.places_by_party = [keys.pieces(folder, party) for party in range(self.parties.count)]

    @property
    def _dividing(self) -> Code:
        return party_code(self.code, min(map(len, self.parties.members)))

    def of_party(self, party: int, history: WorkerHistory) -> tuple[Placement, WorkerHistory]:
        """Give the shares of a party's workers and their history, with the workers numbered from 0."""
        own = history.of_party(party, self.parties.members[party], self.parties.needed)
        return self._placements[party](own.speeds), own

    @cached_property
    def sizes(self) -> ResultSizes:
        of_one = super().sizes
        return of_one._replace(all_results=self.parties.needed * of_one.all_results)

    @cached_property
    def pattern(self) -> list[list[int]]:
        """For each worker, its own number and those of the workers whose shares it is the first to cover."""
        found = [{worker} for worker in range(self.code.workers)]
        for party, members in enumerate(self.parties.members):
            placed = self._placements[party](())
            for number, owner in enumerate(members):
                for holder in {i for piece in placed.share(number) for i in placed.holders[piece]}:
                    found[members[holder]].add(owner)
        return list(map(sorted, found))

    def holdings(self, worker: int) -> Order:
        if (party := self.parties.of_worker(worker)) is None:
            return Order("", worker, party=0)
        placed, _ = self.of_party(party, self.history)
        return replace(
            holdings(placed, self.parties.members[party].index(worker)), worker=worker, party=party
        )

    def share_nnz(self) -> list[int]:
        return [sum(self.pieces.nnz[slice(*self.holdings(i).share)]) for i in range(self.code.workers)]

    def for_workers(self, x: Array) -> Array:
        return shamir.all_shares(x, self.parties.count, self.parties.colluders, self.residues, self.entropy)

    def loudest(self, x: Array) -> Array:
        return np.asarray(np.maximum(super().loudest(x), peak_exponents(x) - _SPARE_BITS))

    def whole_target(self, x: Array) -> Array:
        pairs = zip(self._images, x, strict=True)
        return np.concatenate([self._inner(own.image, share) for own, share in pairs])

    @cached_property
    def _images(self) -> list[FreivaldsImage]:
        encoding, count = self._manifest.encoding, self.parties.count
        if not self.parties.hides_values:
            return [super()._load_image()] * count
        secrets = [encoding.secret(self._product, image_name(party)) for party in range(count)]
        return list(in_parallel(partial(load_secret, self.store, kind=FreivaldsImage), secrets))

    def _load_image(self) -> FreivaldsImage:
        return self._images[0]
