"""Every object that an encoded matrix should have, what each is needed for, and whether it is intact."""

from contextlib import suppress
from functools import partial
from typing import Literal, NamedTuple

from kofn.backends.progress import Progress, steps
from kofn.errors import DamagedRecord, NotFound
from kofn.formats.annotated.tables import Table
from kofn.kernels.dense import cores
from kofn.pipeline.encode import row_and_column_sums, stored_labels
from kofn.pipeline.model.manifest import Manifest
from kofn.pipeline.schemes.choice import stored_scheme
from kofn.pipeline.schemes.scheme import StoredObject
from kofn.pipeline.worker.blocks import load_pieces
from kofn.storage import keys, records
from kofn.storage.parallel import in_parallel
from kofn.storage.store import Store

_READ_AT_ONCE = 1 << 29  # Bytes, unless one object is larger.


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
        objects += stored_scheme(manifest).stored_objects(manifest, product)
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


def _margins(manifest: Manifest, present: dict[str, int]) -> list[StoredObject]:
    """List the margins or, in a format that did not always keep them, those that are there."""
    scheme = stored_scheme(manifest)
    found = [key for key in present if key.endswith(keys.secret(f"/{keys.MARGINS}/"))]
    wanted = [scheme.margins_key(manifest)] if scheme.always_has_margins else found
    return [StoredObject(key, row_and_column_sums.StoredMargins, ("margins",)) for key in wanted]


def _labels(store: Store, manifest: Manifest, present: dict[str, int]) -> list[StoredObject]:
    """Without their index, the batches that are there are all that can be known."""
    folder = manifest.encoding.folder(stored_labels.NAME)
    index, batches = keys.secret(folder), {key for key in present if key.startswith(folder)}
    if not (batches or manifest.has_labels):
        return []
    with suppress(DamagedRecord, NotFound):
        for axis in (0, 1):
            if labels := stored_labels.find_labels(store, folder, axis, even_unnamed=True):
                batches.update(labels.batch_keys)
    found = [StoredObject(key, Table, ("labels",)) for key in sorted(batches - {index})]
    return [StoredObject(index, stored_labels.LabelIndex, ("labels",)), *found]
