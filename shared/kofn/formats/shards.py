"""Which files of a folder are a matrix's column shards."""

import re
from collections.abc import Iterable

from kofn.errors import InputError


def in_order(names: Iterable[str], folders: Iterable[str], folder: str) -> list[str]:
    """Shards from left to right: part-2 before part-10, without hidden files and markers like _SUCCESS."""

    def natural(name: str) -> list[str | int]:
        return [int(run) if i % 2 else run for i, run in enumerate(re.split(r"([0-9]+)", name))]

    if nested := [name for name in folders if name[:1] not in "._"]:
        raise InputError(
            f"{folder} holds the folder {nested[0]}: put every shard directly in it, and nothing else"
        )
    if not (shards := sorted((name for name in names if name[:1] not in "._"), key=natural)):
        raise InputError(
            f"{folder} holds no files: a matrix given as a folder is one file for each column shard"
        )
    return shards
