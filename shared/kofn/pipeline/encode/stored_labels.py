"""The names of a matrix's rows and columns, stored in batches beside its blocks. Workers never see them."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice

from msgspec import Struct

from kofn.pipeline.model.manifest import Encoding, load_secret, missing
from kofn.storage import keys, records
from kofn.storage.parallel import in_parallel
from kofn.storage.store import Store

NAME = keys.LABELS

_IN_A_BATCH = 1 << 16


class LabelBatch(Struct, frozen=True):
    """The names of some consecutive rows or columns."""

    names: list[str]


class LabelIndex(Struct, frozen=True):
    """How many batches the names of the rows and of the columns take. An axis without names has none."""

    batches: list[int]
    keyed: tuple[bool, bool] = (False, False)
    """The axes whose labels are ids that were turned into indices."""


@dataclass(frozen=True)
class StoredLabels:
    """The names in some batches, which are read a few at a time whenever they are gone through."""

    store: Store
    batch_keys: list[str]
    keyed: bool = False

    def __iter__(self) -> Iterator[str]:
        for batch in in_parallel(lambda key: load_secret(self.store, key, LabelBatch), self.batch_keys):
            yield from batch.names


def store_labels(
    store: Store,
    folder: str,
    labels: Iterable[Iterable[str] | None],
    keyed: tuple[bool, bool] = (False, False),
) -> None:
    """Store the names of the rows and then those of the columns, holding one batch at a time."""
    counts = []
    for axis, own in enumerate(labels):
        names, count = iter(() if own is None else own), 0
        while batch := list(islice(names, _IN_A_BATCH)):
            records.save(store, _key(folder, axis, count), LabelBatch(batch))
            count += 1
        counts.append(count)
    if any(counts):
        records.save(store, keys.secret(folder), LabelIndex(counts, keyed))


def find_labels(store: Store, folder: str, axis: int) -> StoredLabels | None:
    """The names along one axis, or None if it has none."""
    index = records.find(store, keys.secret(folder), LabelIndex)
    if index is None and store.children(folder):
        raise missing(store, keys.secret(folder))
    if index is None or not index.batches[axis]:
        return None
    return StoredLabels(store, [_key(folder, axis, n) for n in range(index.batches[axis])], index.keyed[axis])


def of_encoding(store: Store, encoding: Encoding, axis: int) -> StoredLabels | None:
    """The names along one axis of an encoded matrix."""
    return find_labels(store, encoding.folder(NAME), axis)


def run_folder(job: str) -> str:
    """Where a run keeps the labels of a matrix that does not outlast it, if the caller wants them for y."""
    return keys.run(job, f"{NAME}/")


def _key(folder: str, axis: int, number: int) -> str:
    return keys.secret(f"{folder}{axis}-{number}/")
