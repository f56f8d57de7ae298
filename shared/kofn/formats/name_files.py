"""The files beside a Matrix Market file that name its rows and columns: finding them, and reading them."""

import re
from collections.abc import Iterable, Iterator, Mapping
from itertools import zip_longest
from typing import Any, Literal, NamedTuple

import scipy.sparse as sp
from msgspec.structs import replace

from kofn.formats.annotated.tables import AnnotatedNames, Column, chosen, tables_of, with_columns
from kofn.formats.chunk import Extent
from kofn.formats.dropping import Features, chosen_features
from kofn.formats.ids import numbering
from kofn.formats.source import Source
from kofn.formats.text.grid import split
from kofn.formats.text.numbers import is_number

Role = Literal["genes", "cells", "rows", "columns"]
"""What a file lists."""

PACKED = r"(?:\.(?:gz|bz2|xz))?"
MATRIX_MARKET = re.compile(rf"(.*)\.mtx{PACKED}", re.IGNORECASE)
LAYERS = r"(un)?spliced|ambiguous|mature|nascent|nucleus|total|cell"

_WORDS: list[tuple[Role, str]] = [  # Where a name has several of these, the earlier are the likelier.
    ("cells", "barcodes"),
    ("genes", "features|genes"),
    ("rows", "(?<![a-z])rows?"),
    ("columns", "(?<![a-z])col(?:umn)?s?"),
    ("cells", "(?<![a-z])(?:barcode|cells?|obs|spots?)"),
    ("genes", "(?<![a-z])(?:feature|gene|peaks?|regions?|transcripts?|var)"),
    ("cells", "(?<![a-z])(?=metadata)"),
]
_DETAIL = r"(?:[._-]?(?:ids?|list|(names?|symbols?)|(meta(?:data)?|data|info|annotations?))|)"
_LIST = re.compile(rf"(.*?)(?:\.(?:tsv|txt|csv|bed)|(?<=rows|cols)|(?<=rownames|colnames)){PACKED}")
_FILLER = re.compile(rf"(?<![a-z])(all|counts?|sparse|umis?|dge|matrix|mat|mtx|{LAYERS})(?![a-z])")
_ACCESSION = re.compile(r"^gsm\d+")  # GEO's number for a sample.

_HEADING = re.compile(
    r"((gene|feature|cell|barcode|peak|transcript|ensembl|sample|row|col|column|obs|var|bc|well|index|id|name"
    r"|symbol|chr|chrom|chromosome|seqname)s?|[\W_])*",
    re.IGNORECASE,
)
_TYPE = re.compile(r"\b(Gene Expression|(?:CRISPR Guide|[a-z]+) Capture|Peaks)\b", re.IGNORECASE)
_ID_HEADING = r"((cell|gene|feature)[._ ]?)?(barcodes?|id|bc)|cell|gene"
_BARCODE = re.compile(r"[ACGT]{8}", re.IGNORECASE)


def plain(stem: str) -> str:
    """Spell all the punctuation in a part of a file's name alike."""
    return re.sub(r"[._ -]+", "_", stem).strip("_")


def name_files(names: Iterable[str], *, alone: str | None = None) -> dict[str, dict[Role, str]]:
    """Match the Matrix Market files of one folder, by their ``names``, with the lists that belong to them.

    A list belongs to a matrix if their names agree apart from the words for what they hold. A list that no
    matrix claims may be common to all. With ``alone``, only that matrix is to be read.
    """
    names = sorted(name for name in names if name[:1] not in "._")
    stems = {name: _stems(found[1].lower()) for name in names if (found := MATRIX_MARKET.fullmatch(name))}
    claimed = {stem for own in stems.values() for stem in own}
    candidates = []
    for name in names if stems else ():
        if readings := list(_readings(name.lower())):
            candidates.append((*next((one for one in readings if one[2] in claimed), readings[0]), name))
    lists: dict[Role, dict[str, str]] = {}
    for _, role, stem, name in sorted(candidates):
        lists.setdefault(role, {}).setdefault(stem, name)

    def beside(name: str, role: Role) -> str | None:
        found = lists[role]
        own = next((found[stem] for stem in stems[name] if stem in found), None)
        may_share = role == "genes" or len(stems) == 1 or alone
        key = next(iter(found)) if len(found) == 1 else ""
        is_free = key not in claimed or (alone and not key)
        return own or (found.get(key) if may_share and is_free else None)

    wanted = [name for name in stems if alone in (None, name)]
    matched = {name: {role: file for role in lists if (file := beside(name, role))} for name in wanted}
    return {name: own for name, own in matched.items() if own}


def _readings(name: str) -> Iterator[tuple[tuple[int, int], Role, str]]:
    """Yield each way to take a file's name for a list's: its rank, its role, and the rest of the name."""
    if not (listed := _LIST.fullmatch(name)):
        return
    stem = listed[1]
    for rank, (role, word) in enumerate(_WORDS):
        for found in reversed(list(re.finditer(f"(?:{word}){_DETAIL}{'(?![a-z])' * (rank > 1)}", stem))):
            rest = plain(stem[: found.start()] + stem[found.end() :])
            for own in (rest, plain(_FILLER.sub("", rest)), *_ACCESSION.findall(rest)):
                yield (found.lastindex or 0, rank), role, own


def _stems(stem: str) -> list[str]:
    """List what the lists of a matrix may be called, apart from the word for what they list."""
    others = "".join(stem.rsplit("matrix", 1)), re.sub(rf"\.({LAYERS})$", "", stem), _FILLER.sub("", stem)
    return [plain(own) for own in (stem, *others, *_ACCESSION.findall(stem))]


class NameList(NamedTuple):
    """A file that names the rows or the columns of a matrix, one on each line."""

    name: str
    header: list[str]
    rows: list[list[str]]
    may_have_header: bool = False
    """Whether the first of ``rows`` is unlike the others, although its words are not those of a header."""

    @classmethod
    def of(cls, name: str, text: str) -> "NameList":
        """Split the text of the file called ``name`` into cells."""
        lines = [line for line in text.split("\n") if line.strip(' \t,;|"')]
        while lines and re.match(r"#|track |browser |sep=", lines[0]):
            del lines[0]
        if not lines:
            return cls(name, [], [])
        first, *rest = rows = _cells(name, lines)
        names_ids = any(re.fullmatch(_ID_HEADING, cell.lower()) for cell in {*first[1:]} - {*rows[-1]})
        if rest and (names_ids or _HEADING.fullmatch(first[0])) and not _HEADING.fullmatch(rest[-1][0]):
            return cls(name, first, rest)
        is_unlike = first[0] in ("x", "0", "V1") or any(
            not re.search(look, first[0]) and all(re.search(look, row[0]) for row in rest)
            for look in (r"\d", _BARCODE)
        )
        return cls(name, [], rows, is_unlike)

    def fitted(self, length: int) -> "NameList | None":
        """Give the list with exactly so many rows, if it has them."""
        if self.may_have_header and len(self.rows) == length + 1:
            return NameList(self.name, self.rows[0], self.rows[1:])
        return self if len(self.rows) == length else None

    def holds_values(self) -> bool:
        """Whether it is one column of numbers or truth values, as a vector or a mask is."""
        return all(
            len(row) == 1 and (is_number(row[0]) or row[0].lower() in ("true", "false")) for row in self.rows
        )

    def features(self) -> Features:
        """Give the ids, from the first column or as the regions of a BED file, and any types and genomes."""
        columns = [list(column) for column in zip_longest(*self.rows, fillvalue="")]
        if not columns:
            return Features([])
        header = [name.lower() for name in self.header[-len(columns) :]]
        named = dict(zip(reversed(header), reversed(columns), strict=False))
        name = self.name.rpartition("/")[2].lower()
        is_bed = re.search(r"\.bed|peak|region", name) or columns[0][0].lower().startswith("chr")
        if is_bed and len(columns) > 2 and all(map(str.isdigit, columns[1] + columns[2])):
            return Features(
                [f"{chrom}:{start}-{end}" for chrom, start, end in zip(*columns[:3], strict=True)]
            )
        if len(columns) > 1 and len(self.rows) > 1 and numbering(columns[0]) is not None:  # pandas's or R's.
            del columns[0]
        ids = columns[0]
        if 2 * len(set(ids)) <= len(ids) or _TYPE.fullmatch(ids[0]):  # It begins with a sample or a type.
            headed = (own for heading, own in named.items() if re.fullmatch(_ID_HEADING, heading))
            ids = max(list(headed) or columns, key=lambda own: len(set(own)))
        types = next((own for own in columns if any(map(_TYPE.fullmatch, set(own)))), ())
        headed = (own for heading, own in named.items() if re.search("name|symbol", heading))
        others = (own for own in (*headed, *columns[1:2]) if own is not ids and own is not types)
        return Features(ids, types, named.get("genome", ()), next(others, ()))


def _cells(name: str, lines: list[str]) -> list[list[str]]:
    """Split lines at tabs, or at a mark that half of them have, unless it is part of the names."""
    name, below = name.rpartition("/")[2].lower(), lines[len(lines) > 1 :]
    for mark in () if "\t" in lines[-1].strip() else (",", ";", "|", None):
        if 2 * sum((mark or " ") in line.strip() for line in below) < len(below):
            continue
        rows = [split(line if mark else _TYPE.sub(r'"\1"', line), mark) for line in lines]
        last, are_distinct = rows[-1], len({row[0] for row in rows}) > 0.9 * len(set(lines))
        is_region = len(last) > 2 and (last[1] + last[2]).isdigit()
        # Blanks part an id from its symbol, but not a first name from a surname.
        are_ids = mark or re.search(r"\d", last[0]) or re.search("gene|feature|barcode", name)
        is_headed = len(rows) > 1 and len(rows[0]) == len(last) and all(map(_HEADING.fullmatch, rows[0][-1:]))
        if is_region or is_headed or (mark and ".csv" in name) or (are_distinct and are_ids):
            return rows
    return [split(line, "\t") for line in lines]


def labelled(source: Source, A: Any, lists: Mapping[Role, NameList], *, is_guess: bool) -> Any:
    """Give ``source`` the labels that these lists hold, and return the features of A that are wanted.

    If it ``is_guess`` that the lists belong to A, those that hold values are passed over, and so are all if
    none fits.
    """
    if is_guess:
        lists = {role: one for role, one in lists.items() if not one.holds_values()}
    if not lists:
        return A
    if is_guess and not any(one.fitted(side) for one in lists.values() for side in A.shape):
        source.assume(f"left out {' and '.join(one.name for one in lists.values())}, of another length")
        return A
    cells_are_rows = _cells_are_rows(source, A.shape, lists)
    labels: list[Any] = [None, None]
    sides: list[tuple[Role, Role]] = [("rows", "cells"), ("columns", "genes")]
    if not cells_are_rows:
        sides = [("rows", "genes"), ("columns", "cells")]
    for axis, roles in enumerate(sides):
        given, length = [lists[role] for role in roles if role in lists], A.shape[axis]
        if (fitting := next(filter(None, (one.fitted(length) for one in given)), None)) is None:
            for one in given:
                source.warn(
                    f"left out the {len(one.rows):,} names in {one.name}, since there should be {length:,}"
                )
            continue
        features = fitting.features()
        labels[axis] = _annotated(features) if axis == cells_are_rows else features.ids
        if axis == cells_are_rows and (kept := chosen_features(source, features)) is not None:
            A = sp.csc_array(A)[:, kept] if axis else sp.csr_array(A)[kept]
            labels[axis] = AnnotatedNames(chosen(tables_of(labels[axis]), kept))
    source.labels = labels[0], labels[1]
    source.extent = replace(
        source.extent or Extent(source.name, A.shape), shape=A.shape, cells_are_rows=cells_are_rows
    )
    return A


def _annotated(features: Features) -> AnnotatedNames:
    """Give the ids of features with all else that their list tells, under scanpy's names."""
    known = {"gene_symbols": features.symbols, "feature_types": features.types, "genome": features.genomes}
    columns = {name: Column.of_texts(texts) for name, texts in known.items() if texts}
    return AnnotatedNames(with_columns(tables_of(features.ids), len(features.ids), columns))


def _cells_are_rows(source: Source, shape: tuple[int, int], lists: Mapping[Role, NameList]) -> bool:
    """Tell which way a matrix lies: by the lengths of its lists, or else by what they are called."""
    if "genes" not in lists and "cells" not in lists:
        return "rows" in lists and any(_BARCODE.search(row[0]) for row in lists["rows"].rows[-1:])

    def fits(*roles: Role) -> int:
        return sum(
            bool(role in lists and lists[role].fitted(n)) for role, n in zip(roles, shape, strict=True)
        )

    across, down = fits("cells", "genes"), fits("genes", "cells")
    name = (lists.get("cells") or lists["genes"]).name.rpartition("/")[2].lower()
    found = (across, bool(re.search(r"\.txt|meta|obs", name))) > (down, False)
    reading = f"read it as {'cells × genes' if found else 'genes × cells'}"
    if across == down > 0 and not re.search(r"\.tsv|\.bed|cells_x_genes|cell_metadata", name):
        source.warn(
            f"{reading}, which a square does not show; to settle it, call its lists rows.txt and cols.txt"
        )
    else:
        source.assume(reading)
    return found
