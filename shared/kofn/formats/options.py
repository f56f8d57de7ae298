"""``Options`` holds what the user says about a file, and ``Precedent`` what a first shard settles."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import msgspec
from msgspec import Meta, Struct

from kofn.errors import InputError

_Binary = Literal["mat", "npy", "npz", "h5ad", "10x", "parquet", "petsc"]
_Graph = Literal["metis", "dimacs", "konect", "adjlist", "edges"]
Format = Literal["mtx", "hb", "libsvm", "triplets", "table", "json", _Binary, _Graph]
_Count = Annotated[int, Meta(ge=0, lt=1 << 62)]


class Options(msgspec.Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """The options by which a file is read. ``kofn.read_matrix`` describes the fields."""

    format: Format | None = None
    variable: str | None = None
    base: Literal[0, 1] | None = None
    shape: tuple[_Count, _Count] | None = None
    delimiter: Literal[",", ";", "|", "tab", "space"] | None = None
    decimal: Literal[".", ","] | None = None
    skip: _Count | None = None
    index_column: bool | None = None
    empty: float | None = None
    ids: Literal["labels", "indices"] | None = None
    symmetric: bool | None = None
    max_bytes: _Count | None = None
    drop: str | tuple[str, ...] | None = None

    @property
    def lists_entries(self) -> bool:
        """Whether the user has said that each row of a table is one entry."""
        return self.format in ("edges", "triplets")

    @classmethod
    def of(cls, given: Mapping[str, Any] | None) -> Self:
        try:
            plain = msgspec.to_builtins(given or {}, enc_hook=lambda value: value.tolist())
            return msgspec.convert(plain, cls)
        except (msgspec.ValidationError, AttributeError, TypeError) as error:
            known = ", ".join(cls.__struct_fields__)
            raise InputError(f"cannot read with {given!r}: {error}. The options are {known}") from None


class Precedent(Struct, frozen=True, omit_defaults=True):
    """How a matrix's first shard was read.

    A later shard follows it wherever its own content does not show otherwise.
    """

    format: Format | None = None
    header: tuple[str, ...] = ()
    width: int = 0
    """How many columns a table has."""
    places: tuple[int, ...] = ()
    """Which of them hold the row, the column and the value."""
    is_graph: bool = False
    is_undirected: bool = False
    keyed: tuple[bool, bool] = (False, False)
    """The axes whose ids are labels."""
    index: int | None = None
    """Which column of a dense table has its rows' ids."""
    has_size_line: bool = False
    base: int | None = None
    """The index base, only for files that give their size. Others leave it open until all have been read."""
    decimal: str | None = None
    network: str | None = None
    """KONECT's first line."""
