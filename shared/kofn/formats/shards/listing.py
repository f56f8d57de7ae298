"""This module decides which files of a folder are a matrix's shards."""

import re
from collections.abc import Collection, Iterable
from typing import NamedTuple

from kofn.errors import InputError

_TENX_MATRIX = re.compile(r".*matrix\.mtx(\.gz)?")
_TENX_LABELS = re.compile(r".*(barcodes|features|genes)\.tsv(\.gz)?")
_ZARR_MARKS = {"zarr.json", ".zgroup", ".zarray"}


class Listing(NamedTuple):
    """A listing has the names of the shards in order, with any notes on how they were chosen."""

    names: list[str]
    is_data_set: bool = False
    """Whether Spark or Hadoop wrote them, as the parts of one table."""
    notes: tuple[str, ...] = ()


def listing(names: Collection[str], folders: Iterable[str], folder: str) -> Listing:
    """The shards in order: part-2 before part-10, without hidden files and markers like _SUCCESS."""
    shards = sorted((name for name in names if name[:1] not in "._"), key=_natural)
    counts = list(filter(_TENX_MATRIX.fullmatch, shards))
    if counts and any(map(_TENX_LABELS.fullmatch, shards)):
        return Listing(counts, notes=(f"{folder}: read it as a 10x folder, whose matrix is genes × cells",))
    if not _ZARR_MARKS.isdisjoint(names):
        raise InputError(
            f"{folder} is a Zarr store: in Python, give anndata.io.sparse_dataset(zarr.open(path)['X']) "
            "or the Zarr array itself, or else convert it with anndata.read_zarr(path).write_h5ad('A.h5ad')"
        )
    if nested := [name for name in folders if name[:1] not in "._"]:
        raise InputError(
            f"{folder} holds the folder {nested[0]}: put every shard directly in it, and nothing else"
        )
    if not shards:
        raise InputError(f"{folder} holds no files: a matrix given as a folder is one file for each shard")
    return Listing(shards, "_SUCCESS" in names)


def _natural(name: str) -> list[str | int]:
    return [int(run) if i % 2 else run for i, run in enumerate(re.split(r"([0-9]+)", name))]
