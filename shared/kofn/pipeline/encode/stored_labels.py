"""The names and annotations of a matrix's rows and columns, stored in batches. Workers never see them."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from msgspec import Struct

from kofn.formats.annotated.tables import Table, between, tables_of
from kofn.pipeline.model.manifest import Encoding, load_secret, missing
from kofn.storage import keys, records
from kofn.storage.parallel import in_parallel
from kofn.storage.store import Store

NAME = keys.LABELS


class LabelIndex(Struct, frozen=True):
    """How many batches the rows and the columns take, each a ``Table``. An axis may have none."""

    batches: list[int]
    keyed: tuple[bool, bool] = (False, False)
    """The axes whose labels are ids that were turned into indices."""
    named: tuple[bool, bool] = (True, True)
    """False for an axis whose batches have only annotations."""


@dataclass(frozen=True)
class StoredLabels:
    """The names in some batches, which are read a few at a time whenever they are gone through."""

    store: Store
    batch_keys: list[str]
    keyed: bool = False

    def __iter__(self) -> Iterator[str]:
        for table in self.tables():
            yield from table.names

    def tables(self, start: int = 0, stop: int | None = None) -> Iterator[Table]:
        return between(
            in_parallel(lambda key: load_secret(self.store, key, Table), self.batch_keys), start, stop
        )


def store_labels(
    store: Store,
    folder: str,
    labels: Iterable[Iterable[str] | None],
    keyed: tuple[bool, bool] = (False, False),
) -> None:
    """Store the labels of the rows and then those of the columns, holding one batch at a time."""
    counts, named = [0, 0], [False, False]
    for axis, own in enumerate(labels):
        if isinstance(own, StoredLabels) and own.batch_keys[:1] == [batch_key(folder, axis, 0)]:  # In place.
            counts[axis], named[axis] = (
                len(own.batch_keys),
                bool(load_secret(store, own.batch_keys[0], Table).names),
            )
            continue
        for table in tables_of(own):
            records.save(store, batch_key(folder, axis, counts[axis]), table)
            counts[axis], named[axis] = counts[axis] + 1, bool(table.names)
    if any(counts):
        records.save(store, keys.secret(folder), LabelIndex(counts, keyed, (named[0], named[1])))


def find_labels(store: Store, folder: str, axis: int, *, even_unnamed: bool = False) -> StoredLabels | None:
    """The names along one axis, or None if it has none. ``even_unnamed`` finds bare annotations too."""
    index = records.find(store, keys.secret(folder), LabelIndex)
    if index is None and store.children(folder):
        raise missing(store, keys.secret(folder))
    if index is None or not index.batches[axis] or not (index.named[axis] or even_unnamed):
        return None
    return StoredLabels(
        store, [batch_key(folder, axis, n) for n in range(index.batches[axis])], index.keyed[axis]
    )


def of_encoding(store: Store, encoding: Encoding, axis: int) -> StoredLabels | None:
    """The names along one axis of an encoded matrix."""
    return find_labels(store, encoding.folder(NAME), axis)


def run_folder(job: str) -> str:
    """Where a run keeps the labels of a matrix that does not outlast it, if the caller wants them for y."""
    return keys.run(job, f"{NAME}/")


def batch_key(folder: str, axis: int, number: int) -> str:
    return keys.secret(f"{folder}{axis}-{number}/")
