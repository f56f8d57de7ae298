"""Which blocks an order names, and which of them a worker keeps for the next product."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from kofn.coding.ranges import Range
from kofn.pipeline.model.messages import JobSpec, Order, Place
from kofn.pipeline.model.pieces import Part, PieceIndex, PieceMap
from kofn.pipeline.worker.blocks import LoadedBlock, load_block, load_pieces
from kofn.storage import keys, records
from kofn.storage.cache import Cache
from kofn.storage.parallel import in_parallel
from kofn.storage.store import Store

LOADED_AT_ONCE = 8
_LEAST_SPARE = 1 << 22  # Bytes of other workers' pieces that are kept, however small a share is.
_EARLIER_SHARES = 1 << 25  # Bytes. Worker 0 changes between its share and the whole of a small matrix.


class NamedBlock(NamedTuple):
    """A block that an order names, whether or not it has been loaded."""

    name: str
    is_own: bool
    load: Callable[[], LoadedBlock]
    parts: tuple[Part, ...] = ()
    """What it holds, in a matrix that is stored once."""


NamedBlocks = dict[int, list[NamedBlock]]
"""By the number of their stripe, in the order of a result's rows."""


class BlockCache:
    """A worker's blocks. Its own come first, and the pieces that it covers take what room is left."""

    def __init__(self, worker: int, store: Store) -> None:
        self._worker = worker
        self._store = store
        self._own: Cache[LoadedBlock] = Cache(0)
        self._copies: Cache[LoadedBlock] = Cache(0)
        self._indexes: Cache[tuple[PieceIndex, PieceMap]] = Cache(1 << 26)
        self._shares: dict[str, tuple[Range, NamedBlocks]] = {}  # The latest, by the key of the index.
        self._memory = 0

    def pieces(self, spec: JobSpec) -> PieceMap:
        """The pieces of a matrix that is stored once."""
        return self._index(spec)[1]

    def named_by(self, order: Order, spec: JobSpec, memory: int) -> NamedBlocks:
        """The blocks of an order. From now on, all blocks together may take so much ``memory``."""
        self._memory = memory
        if isinstance(spec.stripes, str):
            sources = self._pieces(order, spec, spec.stripes)
        else:
            sources = {number: self._records(order, place) for number, place in enumerate(spec.stripes)}
        wanted = {source.name for own in sources.values() for source in own if not source.is_own}
        self._copies.keep(spec.encoding, wanted.__contains__, max(_LEAST_SPARE, self._own.held // 3))
        self._own.resize(memory - min(self._copies.held, memory // 8))
        return sources

    def get(self, spec: JobSpec, source: NamedBlock) -> LoadedBlock:
        """The block, which is loaded if it has not been kept."""

        def load() -> tuple[LoadedBlock, int]:
            block = source.load()
            self._copies.resize(self._memory - self._own.held - source.is_own * block.nbytes)
            return block, block.nbytes

        return (self._own if source.is_own else self._copies).get(spec.encoding, source.name, load)

    def load_ahead(self, spec: JobSpec, sources: NamedBlocks, require_open: Callable[[], None]) -> None:
        """Load the blocks that are missing, several at a time, for as long as they are sure to fit."""
        every = (source for own in sources.values() for source in own)
        missing = [
            s for s in every if not (self._own if s.is_own else self._copies).has(spec.encoding, s.name)
        ]
        missing.sort(key=lambda source: not source.is_own)
        while missing:
            room = self._own.room(spec.encoding) - (0 if missing[0].is_own else self._copies.held)
            if (count := min(LOADED_AT_ONCE, room // max(1, spec.stripe_bytes))) <= 0:
                return
            for _ in in_parallel(partial(self.get, spec), missing[:count], self._store.readers):
                pass
            if missing := missing[count:]:
                require_open()

    def forget(self, encoding: str) -> None:
        for cache in (self._own, self._copies, self._indexes):
            cache.forget(encoding)
        self._shares.clear()

    def _index(self, spec: JobSpec) -> tuple[PieceIndex, PieceMap]:
        key = str(spec.stripes)

        def load() -> tuple[tuple[PieceIndex, PieceMap], int]:
            content = self._store.get(key)
            index = records.unpack(content, PieceIndex, self._store.uri(key))
            return (index, PieceMap(index.stripes)), 4 * len(content)

        return self._indexes.get(spec.encoding, key, load)

    def _pieces(self, order: Order, spec: JobSpec, index: str) -> NamedBlocks:
        """A share is one block in each stripe. Other pieces are a block each, for any later order to find."""
        listed, pieces = self._index(spec)

        def source(parts: list[Part], is_own: bool) -> NamedBlock:
            stripe, run = pieces.stripes[parts[0].stripe], (parts[0].piece, parts[-1].piece + 1)
            key = keys.pieces(f"{listed.root}{stripe.label}/", listed.party)
            load = partial(load_pieces, self._store, key, stripe, run)
            return NamedBlock(f"{index} {stripe.label} {run}", is_own, load, tuple(parts))

        if order.own and self._shares.get(index, (None,))[0] != order.share:
            share = {
                number: [source(parts, True)] for number, parts in pieces.by_stripe([order.share]).items()
            }
            self._shares[index], names = (order.share, share), {own.name for (own,) in share.values()}
            spare = min(_EARLIER_SHARES, self._memory // 16)
            self._own.keep(spec.encoding, lambda name: name in names or not name.startswith(index), spare)
        if not order.copies:
            return self._shares[index][1]
        sources = dict(self._shares[index][1]) if order.own else {}
        for number, parts in pieces.by_stripe(order.copies).items():
            sources[number] = sources.get(number, []) + [source([part], False) for part in parts]
        return dict(sorted(sources.items()))

    def _records(self, order: Order, place: Place) -> list[NamedBlock]:
        """A coded block, or a share and copies of pieces as format version 2 stored them."""
        own = [keys.owned(place.folder, self._worker)] if order.own else []
        pieces = [piece for run in order.copies for piece in range(*run) if piece not in place.empty]
        return [
            NamedBlock(key, key in own, partial(load_block, self._store, key, (place.start, place.stop)))
            for key in (*own, *(keys.copy(place.folder, piece, self._worker) for piece in pieces))
        ]
