"""The names of a matrix's rows and columns, stored in batches beside its blocks. Workers never see them."""

from collections.abc import Iterable, Iterator
from itertools import islice

from msgspec import Struct

from kofn.storage import keys, records
from kofn.storage.parallel import in_parallel
from kofn.storage.store import Store

NAME = "labels"

_IN_A_BATCH = 1 << 16


class LabelBatch(Struct, frozen=True):
    """The names of some consecutive rows or columns."""

    names: list[str]


class LabelIndex(Struct, frozen=True):
    """How many batches the names of the rows and of the columns take. An axis without names has none."""

    batches: list[int]


def store_labels(store: Store, folder: str, labels: Iterable[Iterable[str] | None]) -> None:
    """Store the names of the rows and then those of the columns, holding one batch at a time."""
    counts = []
    for axis, own in enumerate(labels):
        names, count = iter(() if own is None else own), 0
        while batch := list(islice(names, _IN_A_BATCH)):
            records.save(store, _key(folder, axis, count), LabelBatch(batch))
            count += 1
        counts.append(count)
    if any(counts):
        records.save(store, keys.secret(folder), LabelIndex(counts))


def find_labels(store: Store, folder: str, axis: int) -> Iterator[str] | None:
    """The names along one axis, which are read as they are needed, or None if it has none."""
    index = records.find(store, keys.secret(folder), LabelIndex)
    if index is None or not index.batches[axis]:
        return None
    return read_batches(store, [_key(folder, axis, number) for number in range(index.batches[axis])])


def read_batches(store: Store, batch_keys: list[str]) -> Iterator[str]:
    """All the names in these batches, in order."""
    for batch in in_parallel(lambda key: records.load(store, key, LabelBatch), batch_keys):
        yield from batch.names


def _key(folder: str, axis: int, number: int) -> str:
    return keys.secret(f"{folder}{axis}-{number}/")
