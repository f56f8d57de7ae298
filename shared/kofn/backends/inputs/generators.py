"""A generator matrix that is given as a file."""

from collections.abc import Callable
from os import PathLike, fsdecode
from pathlib import Path
from typing import Any

from kofn.backends.inputs.matrices import Shards
from kofn.coding.schemes import SCHEMES
from kofn.errors import InputError
from kofn.formats.arrays import WHY_FINITE
from kofn.formats.options import Options
from kofn.formats.reading import Reader, name_of

_TABLES = {".csv", ".tsv", ".txt"}
_FIX = "save the generator as .npy, or as a table of nothing but its numbers"
_MOST_NNZ = 1 << 26  # Far beyond any generator, so that none is read in chunks.


def names_a_file(scheme: Any) -> bool:
    """Tell a path or a URI from a scheme's name, even a misspelt one."""
    if isinstance(scheme, str):
        return scheme not in SCHEMES and ("." in scheme or "/" in scheme)
    return isinstance(scheme, PathLike)


def read_generator(source: Any, open_matrix: Callable[[Any, None, Reader, int], Any]) -> Any:
    """Read the file ``source`` as a sparse array, with a backend's ``open_matrix``."""
    # A table of a few small integers in each row could be taken for a list of entries, or for indexed.
    is_table = _TABLES & set(Path(fsdecode(source).lower()).suffixes)
    reader = Reader(Options(format="table", decimal=".", index_column=False) if is_table else None)
    try:
        G = open_matrix(source, None, reader, _MOST_NNZ)
    except InputError as error:
        raise type(error)(_for_a_generator(str(error))) from None
    if is_table and any(reader.labels):
        raise InputError(f"{name_of(source)} has a header or an index; {_FIX}")
    if isinstance(G, Shards):
        raise InputError(f"{name_of(source)} is not one small file, which a generator must be")
    reader.notes = list(map(_for_a_generator, reader.notes))
    reader.issue_warnings()
    return G


def _for_a_generator(message: str) -> str:
    """Replace a reader's advice where it fits only a matrix to multiply, which alone can have options."""
    if "the option" in message or WHY_FINITE in message:
        return f"{message.partition('; ')[0]}; {_FIX}"
    return message
