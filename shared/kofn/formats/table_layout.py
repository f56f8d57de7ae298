"""A table's columns, and what the name and the cells of one column say about it."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

_MATRIX_NAMES = [
    ("row", "col"),
    ("row", "column"),
    ("i", "j"),
    ("r", "c"),
    ("irow", "icol"),
    ("irow", "jcol"),
    ("ia", "ja"),
    ("ii", "jj"),
]
GRAPH_NAMES = [
    ("source", "target"),
    ("source", "destination"),
    ("src", "dst"),
    ("from", "to"),
    ("u", "v"),
    ("id1", "id2"),
    ("node1", "node2"),
]
_TIMES = {"time", "timestamp", "date", "datetime", "unixtime", "ts"}
THINGS = {  # What the rows and columns of a list of entries often stand for.
    *("user", "item", "movie", "song", "track", "artist", "product", "customer", "follower", "followee"),
    *("book", "tag", "author", "paper", "doc", "document", "word", "term"),
    *("cell", "gene", "feature", "sample"),
}
INDEX_NAME = re.compile(r"#|i|n|nr|no\.?|id|idx|index|row|node|unnamed: 0", re.IGNORECASE)
ID_NAME = re.compile(
    r"(?i:(.*[^a-z])?(id|idx|index|key)|pos|position|unnamed: 0|"
    rf"({'|'.join(sorted(THINGS))}|row|node|edge|rating|patient|subject|record|order|event)id)|.*[a-z](ID|Id)"
)
_GENE = r"gene|transcript|tx|feature|exon|peak|probe|locus"
_GENE_ID = rf"(entrez|ncbi|hgnc|ensembl|refseq|mgi)(gene)?(id)?|({_GENE})(ids?|no|number)?"
_ANNOTATION = (
    rf"{_GENE_ID}|chr|chrom|chromosome(name)?|seqnames?|strand|(percent|pct)?gc(content|percent)?"
    rf"|({_GENE}|chrom|eff|effective|exonic|coding|cds|merged|union)?(start|end|stop|length|len|width)"
    rf"(bp|kb|pos|position)?|({_GENE}|hgnc|mgi|externalgene)?(symbol|name|description|biotype)|({_GENE})(type|size)"
)
_TIME_NAME = re.compile(r"(?i:.*(time|stamp|date).*|(.*[^a-z])?(ts?|at|on|ms|when|epoch|created))|.*[a-z]At")
SINCE_1970 = re.compile(r"([6-9]\d{8}|[12]\d{9})(\d{3}){0,3}(\.\d*)?")
INDEX = re.compile(r"\+?\d+([.,]0*)?|\d(\.\d*)?[eEdD]\+?\d+")


class Layout(NamedTuple):
    """What a table shows of its columns: their names, their number and some of their cells."""

    header: list[str]
    width: int
    is_numeric: Callable[[int], bool]
    sample: Sequence[Sequence[str]] = ()
    """The first rows, as text."""
    line: int | None = None
    lists_entries: bool = False
    """Whether something else, such as a size line, shows that these are a matrix's entries."""
    is_typed: bool = False
    """Whether the columns have types, as in Parquet. Those tell more than the look of the cells."""

    def cells(self, place: int) -> list[str]:
        return [row[place] for row in self.sample]

    def names(self, places: list[int]) -> list[str]:
        """Give the names of some columns, or none if the table has no header."""
        return [self.header[place] for place in places] if self.header else []

    def is_time(self, place: int) -> bool:
        """Whether a column says when something happened. One that is called time may say how long it took."""
        name, cells = self.header[place], self.cells(place)
        if _letters(name) in _TIMES - {"time", "ts"}:
            return True
        are_moments = not self.is_numeric(place) or all(map(SINCE_1970.fullmatch, cells))
        return bool(_TIME_NAME.fullmatch(name) and cells and are_moments)


def names_indices(header: list[str]) -> bool:
    return index_names([bare(name) for name in header]) is not None


def names_ids(header: list[str]) -> bool:
    """Whether a row of words is a header above two columns of ids."""
    return names_indices(header) or sum(map(names_thing, header)) > 1


def names_thing(name: str) -> bool:
    return bare(name) in THINGS or ID_NAME.fullmatch(name) is not None


def bare(name: str) -> str:
    """Reduce a name to its stem: RowIndex, row_id and rows become row, and FromNodeId becomes from."""
    plain = re.sub(r"[^a-z0-9]|node(?!_?\d)", "", name.lower())
    return re.sub(r"(?<=.)(index|indices|idx|ind|ids?|number|num|no|s)$", "", plain)


def index_names(names: list[str]) -> tuple[str, str] | None:
    return next((pair for pair in _MATRIX_NAMES + GRAPH_NAMES if set(pair) <= set(names)), None)


def names_gene(name: str) -> bool:
    """Whether a column's name says that it identifies genes, as Entrez does."""
    return re.fullmatch(_GENE_ID, _compact(name)) is not None


def names_annotation(name: str) -> bool:
    """Whether a column's name says that it describes a gene, as Length does, and is no sample."""
    return re.fullmatch(_ANNOTATION, _compact(name)) is not None


def _compact(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())


def names_time(name: str) -> bool:
    return _letters(name) in _TIMES


def _letters(name: str) -> str:
    return re.sub(r"[^a-z]", "", name.lower())
