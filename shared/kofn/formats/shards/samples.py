"""This module finds the samples in a folder that 10x's or kb's tools wrote, and reads their names."""

import re
from collections.abc import Sequence

from kofn.formats.chunk import Labels
from kofn.formats.shards.shard_file import Context, Fetch, ShardFile, lines_of
from kofn.formats.source import Source

_COUNTS = re.compile(r"(.*)\.mtx(\.gz)?")
_NAMES = re.compile(r"(.*)(barcodes|features|genes)(?![._]names)(.*)\.(tsv|txt)(\.gz)?")
_LAYERS = r"(un)?spliced|ambiguous|mature|nascent|nucleus|total|cell"
_NOT_THE_SAMPLE = re.compile(
    r"((raw|filtered)_)?(feature|gene)_bc_matri(x|ces)(_h5|_mex)?|cells_x_genes"
    r"|(?<![a-z])(counts_)?(raw|filtered|unfiltered)(?![a-z])"
    rf"|matrix|(^|\.)({_LAYERS})(?=\.mtx)|\.(mtx|gz|h5ad|h5)\b"
)


def sample_of(name: str) -> str:
    """The part of a name that the tool did not choose, which is GSM1 in GSM1_matrix.mtx.gz."""
    return _plain(_NOT_THE_SAMPLE.sub("", name))


def counts_among(folder: str, names: Sequence[str]) -> dict[str, ShardFile]:
    """By name, the Matrix Market files that have their genes or their barcodes beside them."""
    genes: dict[str, str] = {}
    barcodes: dict[str, str] = {}
    for name in names:
        if found := _NAMES.fullmatch(name):
            lists = barcodes if found[2] == "barcodes" else genes
            lists.setdefault(_plain(found[1] + found[3]), f"{folder}/{name}")
    stems = {name: _stems(found[1]) for name in names if (found := _COUNTS.fullmatch(name))}
    claimed = {stem for own in stems.values() for stem in own}

    def beside(name: str, lists: dict[str, str]) -> str | None:
        """A matrix's own list, or else the only one, if that is for all of them."""
        common = next(iter(lists.values())) if len(lists) == 1 and claimed.isdisjoint(lists) else None
        own = next((lists[stem] for stem in stems[name] if stem in lists), None)
        return own or (common if lists is genes or len(stems) == 1 else None)

    contexts = {name: Context(beside(name, genes), beside(name, barcodes)) for name in stems}
    return {name: ShardFile(f"{folder}/{name}", own) for name, own in contexts.items() if own != Context()}


def labels_beside(
    source: Source, context: Context, shape: tuple[int, int], fetch: Fetch
) -> tuple[Labels, bool]:
    """The names of a matrix's rows and columns, and whether its rows are cells, as kb has them."""

    def first_column(path: str | None) -> list[str] | None:
        if path is None:
            return None
        with fetch(path) as local:
            return [line.partition("\t")[0].strip() for line in lines_of(local, path, source.options)]

    def fitting(labels: Labels) -> list[bool]:
        return [names is not None and len(names) == side for names, side in zip(labels, shape, strict=True)]

    genes, cells = first_column(context.genes), first_column(context.barcodes)
    is_kb = ".txt" in (context.barcodes or context.genes or "")[-7:]
    cells_are_rows = (sum(fitting((cells, genes))), is_kb) > (sum(fitting((genes, cells))), not is_kb)
    labels = (cells, genes) if cells_are_rows else (genes, cells)
    source.assume(f"read it as {'cells × genes' if cells_are_rows else 'genes × cells'}")
    for names, fits, side in zip(labels, fitting(labels), shape, strict=True):
        if names is not None and not fits:
            path = context.genes if names is genes else context.barcodes
            source.warn(f"left out the {len(names):,} names in {path}, since there should be {side:,}")
    rows, columns = (names if fits else None for names, fits in zip(labels, fitting(labels), strict=True))
    return (rows, columns), cells_are_rows


def _stems(stem: str) -> list[str]:
    """What the lists of a matrix may be called, apart from the word for what they list."""
    others = "".join(stem.rsplit("matrix", 1)), re.sub(rf"\.({_LAYERS})$", "", stem)
    return [_plain(own) for own in (stem, *others)]


def _plain(stem: str) -> str:
    return re.sub(r"[._-]+", "_", stem).strip("_")
