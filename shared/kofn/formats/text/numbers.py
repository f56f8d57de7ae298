"""Numbers as programs and people write them, with either decimal mark."""

import cmath
import re
from collections.abc import Iterable

from kofn.formats.arrays import WHY_FINITE
from kofn.formats.source import Source, quoted

_TYPOGRAPHY = str.maketrans(
    {**dict.fromkeys("−‐‑‒–", "-"), "\xa0": " ", "\u202f": " ", "\u2009": " ", "’": " ", "'": " "}
)
_TYPOGRAPHY |= {code + 0xFEE0: chr(code) for code in range(0x21, 0x7F)}  # Full-width forms.
_EXPONENT = r"(?:[eEdD][-+]?\d+)?"
_UNSIGNED = rf"(?:\d+(?:\.\d*)?|\.\d+){_EXPONENT}"
_REAL = re.compile(rf"[-+]?{_UNSIGNED}")
_COMPLEX = re.compile(rf"(\()?(?:([-+]?{_UNSIGNED}) ?(?=[-+])\+?)?([-+]? ?{_UNSIGNED})[ijIJ](?(1)\))")
_NOT_FINITE = re.compile(r"[-+]?(nan|inf|infinity|∞)", re.IGNORECASE)
# With the given decimal mark, and perhaps with the other mark or spaces between the thousands.
_WRITTEN = {
    mark: re.compile(
        rf"[-+]?(?:(?:[1-9]\d{{0,2}}([{other} ])\d{{3}}(?:\1\d{{3}})*|\d+)"
        rf"(?:[{mark}]\d*)?|[{mark}]\d+){_EXPONENT}"
    )
    for mark, other in (".,", ",.")
}
_FORTRAN = str.maketrans("dD", "ee", " ")


def _plain(cell: str) -> str:
    return cell if cell.isascii() and "'" not in cell else cell.translate(_TYPOGRAPHY)


def is_number(cell: str) -> bool:
    """Whether a cell is a number, with either decimal mark."""
    cell = _plain(cell)
    return any(form.fullmatch(cell) for form in (*_WRITTEN.values(), _COMPLEX, _NOT_FINITE))


def decimal_mark(source: Source, cells: Iterable[tuple[int, str]], likely: str | None) -> str:
    """The decimal mark of some cells, each with its line. 1,234 and 1.234 fit either mark.

    Where nothing else tells, 1.234 has a decimal point, and 1,234 has the ``likely`` mark, if any.
    """
    if source.options.decimal:
        return source.options.decimal
    proof: dict[str, tuple[int, str]] = {}
    open_to_both: dict[str, tuple[int, str]] = {}
    for line, cell in cells:
        if "," in cell or "." in cell:
            fits = [mark for mark, form in _WRITTEN.items() if form.fullmatch(_plain(cell))]
            if len(fits) == 1:
                proof.setdefault(fits[0], (line, cell))
            elif fits:
                open_to_both.setdefault("," if "," in cell else ".", (line, cell))
    if len(proof) == 2:
        (_, first), (line, second) = sorted(proof.values())
        raise source.error(
            f"{quoted(second)} and the earlier {quoted(first)} have different decimal marks", line
        )
    mark = next(iter(proof), source.precedent.decimal or (likely if "," in open_to_both else "."))
    if doubt := open_to_both.get("." if mark == "," else ","):
        fix = f"set {source.option('decimal')} to '.' or ','"
        raise source.error(
            f"the mark in {quoted(doubt[1])} may be decimal or separate thousands; {fix}", doubt[0]
        )
    assert mark is not None
    if proof or open_to_both:
        source.settle(decimal=mark)
    if mark == ",":
        source.assume("took commas for decimal marks", "decimal")
    return mark


def parse(source: Source, line: int, cell: str, mark: str = ".") -> float | complex:
    """The finite number in a cell."""
    text = _plain(cell)
    value: float | complex
    if mark == "." and _REAL.fullmatch(text):
        value = float(text.translate(_FORTRAN))
    elif _WRITTEN[mark].fullmatch(text):
        value = float(text.replace("," if mark == "." else ".", "").replace(",", ".").translate(_FORTRAN))
    elif parts := _COMPLEX.fullmatch(text.replace(mark, ".")):
        value = complex(float((parts[2] or "0").translate(_FORTRAN)), float(parts[3].translate(_FORTRAN)))
    elif _NOT_FINITE.fullmatch(text):
        value = cmath.nan
    elif text:
        raise source.error(f"{quoted(cell)} is not a number", line)
    elif source.options.empty is None:
        raise source.error(f"a cell is empty; fill it, or give its value with {source.option('empty')}", line)
    else:
        value = source.options.empty
    if not cmath.isfinite(value):
        raise source.error(f"{quoted(cell)} is not finite; replace it, since {WHY_FINITE}", line)
    return value
