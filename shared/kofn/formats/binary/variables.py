"""The choice among the arrays of a .npz or .mat file. A sparse matrix outranks a dense one."""

from collections.abc import Callable, Mapping
from math import prod
from typing import Any, NamedTuple

from kofn._types import Array
from kofn.formats.binary import separate_arrays
from kofn.formats.source import Source

_WHAT = "numeric variable"
_SAVE = "save the matrix itself, with scipy.sparse.save_npz or as a sparse variable of MATLAB"


class Variable(NamedTuple):
    """One array of a file, whose shape is known before it is loaded."""

    shape: tuple[int, ...]
    load: Callable[[], Any]
    is_sparse: bool = False
    is_nested: bool = False
    """Whether it lies in a cell or in an array of structs."""

    @property
    def size(self) -> int:
        return prod(self.shape)

    @property
    def long_sides(self) -> int:
        return sum(side > 1 for side in self.shape)


def read(source: Source, variables: Mapping[str, Variable], *, is_numpys: bool) -> Any:
    """Choose the matrix or vector that is wanted, and load it. In numpy's files, indices count from 0."""
    shapes = {name: found.shape for name, found in variables.items() if not found.is_sparse}
    split = separate_arrays.find(shapes)
    name, layout = _named(source, variables, split) or (_guess(source, variables, split), None)
    if name not in split:
        source.require_length(variables[name].shape)
        return variables[name].load()
    if "values" not in split[name]:
        _refuse_stray_values(source, variables, split[name])
    arrays = {role: variables[part].load() for role, part in split[name].items()}
    return separate_arrays.join(source, name, arrays, layout, is_numpys)


_Split = Mapping[str, Mapping[str, str]]
"""The matrices that are held in parts, as ``separate_arrays.find`` gives them."""


def _is_self_described(split: _Split) -> bool:
    """Whether scipy or pydata-sparse wrote the file, which is then one matrix."""
    return bool(split.get(separate_arrays.UNNAMED, {}).keys() & {"format", "fill"})


def _named(source: Source, variables: Mapping[str, Variable], split: _Split) -> tuple[str, str | None] | None:
    """What ``variable`` names, and the layout in a name such as ``adj:csc``."""
    if (wanted := source.options.variable) is None:
        return None
    names = [*split, *variables]
    own_parts = split.get(separate_arrays.UNNAMED, {}).values()
    if _is_self_described(split) and (wanted not in names or wanted in own_parts):
        return None
    source.heed("variable")
    name, _, layout = wanted.rpartition(":")
    if name in split and layout in ("csr", "csc"):
        return name, layout
    inside = [name for name in names if name.startswith(f"{wanted}{{")]
    if len(inside) == 1:  # A cell stands for the one array in it.
        return inside[0], None
    return source.choose({name: name for name in names}, _WHAT), None


def _guess(source: Source, variables: Mapping[str, Variable], split: _Split) -> str:
    if _is_self_described(split):
        return separate_arrays.UNNAMED
    if not source.is_vector:
        return _guess_matrix(source, variables, split)
    names = [name for name, found in variables.items() if not found.is_nested] or list(variables)
    return source.choose(
        {name: name for name in names},
        _WHAT,
        lambda name: name == "Problem.b",
        lambda name: variables[name].long_sides == 1,
    )


def _guess_matrix(source: Source, variables: Mapping[str, Variable], split: _Split) -> str:
    used = {part for roles in split.values() for part in roles.values()}
    whole = {name: found for name, found in variables.items() if name not in used}
    outer = [name for name, found in whole.items() if not found.is_nested]
    tucked = [*split, *(name for name, found in whole.items() if found.is_nested and found.is_sparse)]
    plain = [name for name in outer if whole[name].long_sides == 2]
    if not tucked and not plain:
        outer = list(whole)
        plain = [name for name in outer if whole[name].long_sides == 2]
    if not tucked and "Problem.A" not in whole and not any(whole[name].is_sparse for name in plain):
        _refuse_unknown_parts(source, whole, plain)
    return source.choose(
        {name: name for name in tucked + outer},
        _WHAT,
        lambda name: name == "Problem.A",
        lambda name: name in plain or name in tucked,
        lambda name: [name] == plain and whole[name].is_sparse,
    )


def _refuse_stray_values(source: Source, variables: Mapping[str, Variable], roles: Mapping[str, str]) -> None:
    """Entries are all 1 only if no other array could be their values."""
    role = next(role for role in ("edges", "indices", "rows", "columns") if role in roles)
    count = variables[roles[role]].size // (2 if role == "edges" else 1)
    for name, found in variables.items():
        if name not in roles.values() and found.long_sides == 1 and found.size == count:
            raise source.error(f"{name} may or may not hold the values for {roles[role]}; {_SAVE}")


def _refuse_unknown_parts(source: Source, variables: Mapping[str, Variable], matrices: list[str]) -> None:
    """Refuse arrays that hold a sparse matrix under names that ``separate_arrays`` does not know."""
    lists = {
        name: found for name, found in variables.items() if found.long_sides == 1 and not found.is_sparse
    }
    suspects = _index_lists(lists, {side for name in matrices for side in variables[name].shape})
    if len(matrices) == 1 and _is_index_table(variables[matrices[0]], lists):
        suspects = matrices
    if suspects:
        dense = f", or choose the dense {matrices[0]} with {source.option('variable')}" if matrices else ""
        raise source.error(
            f"it seems to hold the indices of a sparse matrix ({', '.join(suspects[:5])}), "
            f"under names that do not show how to read them; {_SAVE}{dense}"
        )


def _index_lists(lists: Mapping[str, Variable], sides: set[int]) -> list[str]:
    """Rows and columns, or pointers and indices. Lists as long as a side of a dense matrix are its labels."""
    if len(lists) < 2:
        return []
    by_length: dict[int, list[str]] = {}
    pointers: dict[str, int] = {}
    for name, found in lists.items():
        if separate_arrays.are_indices(values := found.load().ravel()) and len(values) > 2:
            by_length.setdefault(len(values), []).append(name)
            if values[0] <= 1 and (values[1:] >= values[:-1]).all():
                pointers[name] = int(values[-1] - values[0])
    for name, count in pointers.items():
        if others := [other for other in by_length.get(count, []) if other != name]:
            return [name, *others]
    lengths = [found.size for found in lists.values()]
    for length, names in by_length.items():
        if len(names) > 1 and lengths.count(length) > 2 and length not in sides:
            return names
    return []


def _is_index_table(table: Variable, lists: Mapping[str, Variable]) -> bool:
    """Pairs of indices beside their values, or pairs or triplets beside a shape that is not their own."""
    if len(table.shape) != 2 or (width := min(table.shape)) > 3:
        return False
    has_values = width == 2 < max(table.shape) and max(table.shape) in (one.size for one in lists.values())
    has_shape = any(
        (separate_arrays.role_of(name) or ("", ""))[1] == "shape"
        and tuple(found.load().ravel()) != table.shape
        for name, found in lists.items()
    )
    if not (has_values or has_shape):
        return False
    cells: Array = table.load()
    return separate_arrays.are_indices(cells[:, :2] if cells.shape[1] == width else cells[:2])
