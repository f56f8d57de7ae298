"""Every object that an encoded matrix should have, what each is needed for, and whether it is intact."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Literal, NamedTuple

from msgspec import Struct

from kofn.backends.progress import Progress, steps
from kofn.errors import DamagedRecord, NotFound
from kofn.kernels.dense import cores
from kofn.pipeline.encode import row_and_column_sums, stored_labels
from kofn.pipeline.model.manifest import (
    BlockChecks,
    FreivaldsImage,
    FreivaldsVector,
    Manifest,
    Stripe,
    StripeKey,
)
from kofn.pipeline.model.messages import Block
from kofn.pipeline.model.pieces import PieceIndex, PieceMap
from kofn.pipeline.model.products import Product
from kofn.pipeline.worker.blocks import load_pieces
from kofn.storage import keys, records
from kofn.storage.parallel import in_parallel
from kofn.storage.store import Store

_READ_AT_ONCE = 1 << 29  # Bytes, unless one object is larger.

Use = Literal["joined", "transposed", "gram", "localisation", "margins", "labels"]
"""The product that the stripes were cut for, the two summed ones, and what else a matrix does."""

_EVERY_PRODUCT: tuple[Use, ...] = ("joined", "transposed", "gram")


class StoredObject(NamedTuple):
    """One object of an encoding."""

    key: str
    kind: type[Struct]
    uses: tuple[Use, ...]
    product: Product | None = None
    """The product that its stripes were cut for."""
    worker: int | None = None
    """The worker that it belongs to, for whom others can stand in."""
    stripe: Stripe | None = None
    """The stripe that it holds, in a matrix that is stored once."""


class Damage(NamedTuple):
    """What is wrong with an object."""

    object: StoredObject
    status: Literal["damaged", "missing"]
    detail: str


class Inspection(NamedTuple):
    """What reading all the objects of an encoding has shown."""

    objects: list[StoredObject]
    nbytes: int
    damage: list[Damage]


def inspect(store: Store, manifest: Manifest, progress: Progress) -> Inspection:
    """Read and verify every object of an encoding, several at a time."""
    root = manifest.encoding.root
    sizes = {root + name: size for name, size in store.files(root, nested=True).items()}
    objects = [*_margins(manifest, sizes), *_labels(store, manifest, sizes)]
    for product in manifest.products:
        objects += (_stored_once if manifest.is_stored_once else _stored_by_worker)(manifest, product)
    threads = min(max(store.readers, cores()), _READ_AT_ONCE // max([1, *sizes.values()]))
    found = steps(progress, "reading", in_parallel(partial(_verify, store), objects, threads), len(objects))
    return Inspection(objects, sum(sizes.values()), [damage for damage in found if damage])


def _verify(store: Store, stored: StoredObject) -> Damage | None:
    try:
        records.load(store, stored.key, stored.kind)
    except NotFound:
        return Damage(stored, "missing", f"{store.uri(stored.key)} is missing")
    except DamagedRecord as error:
        damage = Damage(stored, "damaged", str(error))
    else:
        return None
    if (stripe := stored.stripe) and (pieces := stripe.pieces):
        with suppress(DamagedRecord):  # Workers never read the header.
            load_pieces(store, stored.key, stripe, (pieces.first, pieces.first + len(pieces.nnz)))
            return damage._replace(object=stored._replace(uses=()))
    return damage


def _stored_once(manifest: Manifest, product: Product) -> Iterator[StoredObject]:
    encoding = manifest.encoding
    yield StoredObject(keys.pieces(encoding.folder(product)), PieceIndex, _EVERY_PRODUCT, product)
    for stripe in manifest.stripes_for(product):
        key = keys.pieces(encoding.folder(stripe.label))
        yield StoredObject(key, Block, _EVERY_PRODUCT, product, stripe=stripe)
        yield StoredObject(encoding.secret(stripe.label), StripeKey, ("joined",), product)
    yield StoredObject(encoding.secret(product, "image"), FreivaldsImage, ("joined",), product)
    if not encoding.code.exact:
        yield StoredObject(encoding.secret(product), FreivaldsVector, ("transposed", "gram"), product)
        yield StoredObject(encoding.secret(product, "transposed"), FreivaldsImage, ("transposed",), product)
        yield StoredObject(encoding.secret(product, "gram"), FreivaldsImage, ("gram",), product)


def _stored_by_worker(manifest: Manifest, product: Product) -> Iterator[StoredObject]:
    """A coded matrix, or a hedged one of format version 2."""
    encoding, code, stripes = manifest.encoding, manifest.encoding.code, manifest.stripes_for(product)
    needed = partial(StoredObject, uses=("joined",), product=product)
    if manifest.version == 1:
        yield needed(encoding.secret(product), BlockChecks)
    else:
        yield needed(encoding.secret(product), FreivaldsVector)
        yield needed(encoding.secret(product, "image"), FreivaldsImage)
    placed = PieceMap(stripes).placement(code) if code.hedged else None
    for stripe in stripes:
        folder = encoding.folder(stripe.label)
        if code.exact or not code.hedged:
            yield needed(encoding.secret(stripe.label), StripeKey)
        if manifest.version > 1:
            uses: tuple[Use, ...] = () if code.hedged else ("localisation",)
            yield StoredObject(encoding.secret(stripe.label, "checks"), BlockChecks, uses, product)
        for worker in range(code.workers):
            yield needed(keys.owned(folder, worker), Block, worker=worker)
            if placed and stripe.pieces:
                for piece in placed.copies(worker):
                    if stripe.pieces.cuts[piece] < stripe.pieces.cuts[piece + 1]:
                        yield needed(keys.copy(folder, piece, worker), Block, worker=worker)


def _margins(manifest: Manifest, present: dict[str, int]) -> list[StoredObject]:
    """Before format version 3, a matrix may have none, or have them in each stripe."""
    name = row_and_column_sums.NAME
    found = [key for key in present if key.endswith(keys.secret(f"/{name}/"))]
    wanted = [manifest.encoding.secret(name)] if manifest.version >= 3 else found
    return [StoredObject(key, row_and_column_sums.StoredMargins, ("margins",)) for key in wanted]


def _labels(store: Store, manifest: Manifest, present: dict[str, int]) -> list[StoredObject]:
    """Without their index, the batches that are there are all that can be known."""
    folder = manifest.encoding.folder(stored_labels.NAME)
    index, batches = keys.secret(folder), {key for key in present if key.startswith(folder)}
    if not (batches or manifest.has_labels):
        return []
    with suppress(DamagedRecord, NotFound):
        for axis in (0, 1):
            if labels := stored_labels.find_labels(store, folder, axis):
                batches.update(labels.batch_keys)
    found = [StoredObject(key, stored_labels.LabelBatch, ("labels",)) for key in sorted(batches - {index})]
    return [StoredObject(index, stored_labels.LabelIndex, ("labels",)), *found]
