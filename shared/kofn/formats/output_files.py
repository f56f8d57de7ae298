"""``Output`` writes a product to a file, at full precision."""

import io
import os
import re
import sys
from collections.abc import Callable, Iterable, Iterator
from os import PathLike
from pathlib import Path
from typing import Any, Protocol, Self

import numpy as np
import scipy.io
import scipy.sparse as sp

from kofn._types import Array
from kofn.errors import InputError
from kofn.formats.atomic_write import replacing, require_replaceable
from kofn.formats.origin import ListFinder, files_of, fingerprints

PCA_SUFFIXES = (".h5ad", ".npz", ".csv")


class _EncodedMatrix(Protocol):
    def came_from(self, path: str | PathLike[str]) -> bool: ...


Inputs = Iterable[str | PathLike[str] | _EncodedMatrix]


def _lines(y: Array, delimiter: str) -> Iterator[str]:
    """One row of ``y`` a line, each number with the fewest digits that give it back."""
    spell = (lambda z: f"{z.real!r}{z.imag:+}j") if np.iscomplexobj(y) else repr
    for start in range(0, len(y), 10_000):
        rows = _columns(y)[start : start + 10_000].tolist()
        yield "".join(delimiter.join(map(spell, row)) + "\n" for row in rows)


def csv_lines(y: Array, labels: Iterator[str] | None) -> Iterator[str]:
    """The rows of ``y`` as CSV, each after the next of ``labels`` if there are any."""
    for lines in _lines(y, ","):
        if labels is not None:
            lines = "".join(f"{_cell(next(labels))},{row}" for row in lines.splitlines(True))
        yield lines


def _cell(label: str) -> str:
    """A label as a CSV field. One that a spreadsheet would run as a formula gets an apostrophe before it."""
    text = f"'{label}" if label.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r")) else label
    return '"' + text.replace('"', '""') + '"' if re.search(r'[\s,;"]', text) else text


def _market_lines(y: Any) -> Iterator[str]:
    text = io.BytesIO()
    _WRITERS[".mtx"](text, y)
    text.seek(0)
    return map(bytes.decode, text)


def _columns(y: Array) -> Array:
    return y[:, None] if y.ndim == 1 else y


_WRITERS: dict[str, Callable[[Any, Array], object]] = {
    ".npy": np.save,
    ".txt": lambda file, y: file.writelines(map(str.encode, _lines(y, " "))),
    ".csv": lambda file, y: file.writelines(map(str.encode, _lines(y, ","))),
    ".mtx": lambda file, y: scipy.io.mmwrite(file, _columns(y), symmetry="general"),
    ".mat": lambda file, y: scipy.io.savemat(file, {"y": _columns(y)}),
}
_SPARSE_WRITERS: dict[str, Callable[[Any, Any], object]] = {
    ".npz": lambda file, y: sp.save_npz(file, y, compressed=False),
    ".mtx": _WRITERS[".mtx"],
    ".mat": _WRITERS[".mat"],
}


class Output:
    """A file that is either replaced whole or left as it was. A ``path`` of None is standard output.

    Args:
        path: The file.
        inputs: What the result comes from, as files, folders or encoded matrices.

    Raises:
        InputError: The file cannot be written, is one that ``inputs`` are read from, or is an HDF5 file that
            holds a matrix. This is found at once, before any work is spent on it.
    """

    def __init__(self, path: str | PathLike[str] | None, *, inputs: Inputs = ()) -> None:
        self._path = None if path is None else Path(path)
        if self._path is not None:
            _require_no_input(self._path, inputs)
            require_replaceable(self._path)

    @classmethod
    def for_product(
        cls, path: str | PathLike[str] | None, *, sparse: bool = False, inputs: Inputs = ()
    ) -> Self:
        """Make an output for a product, and refuse a file whose suffix names no suitable format.

        ``write_product`` lists the suffixes for a dense and for a ``sparse`` product. Nothing is written yet.

        >>> Output.for_product("y.npy").write_product(np.ones(2))
        >>> np.load("y.npy")
        array([1., 1.])
        """
        if path is not None:
            _writer(Path(path), sparse)
        return cls(path, inputs=inputs)

    @classmethod
    def for_pca(cls, path: str | PathLike[str], *, inputs: Inputs = ()) -> Self:
        """Refuse, before any work is spent, a file that ``PrincipalComponents.write`` could not write.

        >>> Output.for_pca("pca.txt")
        Traceback (most recent call last):
        kofn.errors.InputError: cannot write pca.txt: for a PCA, its name must end in one of .h5ad, .npz, .csv
        """
        if Path(path).suffix.lower() not in PCA_SUFFIXES:
            raise InputError(
                f"cannot write {path}: for a PCA, its name must end in one of {', '.join(PCA_SUFFIXES)}"
            )
        return cls(path, inputs=inputs)

    def write_product(self, y: Any, labels: Iterable[str] | None = None) -> None:
        """Write a product in the format that the file's suffix names, or as text to standard output.

        Args:
            y: A dense array of shape (r,) or (r, m), for .npy, .txt, .csv, .mtx or .mat; or a sparse array,
                for .npz, .mtx or .mat.
            labels: A name for each row of a dense y, for .csv or standard output, which is then CSV too.

        >>> Output(None).write_product(np.array([0.1, 2.0]))
        0.1
        2.0
        """
        sparse = sp.issparse(y)
        if labels is not None:
            self._write_labelled(y, list(labels))
            return
        if self._path is None:
            sys.stdout.writelines(_market_lines(y) if sparse else _lines(y, " "))
            sys.stdout.flush()
            return
        try:
            with replacing(self._path) as file:
                _writer(self._path, sparse)(file, y)
        except scipy.io.matlab.MatWriteError:
            other = ".npz" if sparse else ".npy"
            raise InputError(
                f"cannot write {self._path}: the product is too large for a .mat file; use {other}"
            ) from None

    def write_text(self, text: str) -> None:
        """Write the whole content as text, which a file gets as UTF-8.

        >>> Output(None).write_text("done")
        done
        """
        if self._path is None:
            sys.stdout.write(text)
            return
        with replacing(self._path) as file:
            file.write(text.encode())

    def _write_labelled(self, y: Any, labels: list[str]) -> None:
        if sp.issparse(y) or (self._path and self._path.suffix.lower() != ".csv"):
            raise InputError("labels can be written only with a dense product, as .csv")
        if len(labels) != len(y):
            raise InputError(f"the product has {len(y):,} rows, and there are {len(labels):,} labels")
        # The header is what tells a reader that a first column of numbers holds ids.
        names = ["value"] if y.ndim == 1 else [f"value{number + 1}" for number in range(y.shape[1])]
        self.write_text("".join([f"id,{','.join(names)}\n", *csv_lines(y, iter(labels))]))


def _require_no_input(path: Path, inputs: Inputs) -> None:
    real = os.path.realpath(path)  # As the writer resolves it, even through a folder that does not exist.
    if not (own := fingerprints([real])):
        return
    for given in [inputs] if isinstance(inputs, str | PathLike) else inputs:
        if isinstance(given, str | PathLike):
            files = [*files_of(given), *map(str, ListFinder().lists_beside(given).values())]
            is_input = not own.isdisjoint(fingerprints(files))
        else:
            is_input = given.came_from(real)
        if is_input:
            raise InputError(f"cannot write {path}: that would alter the input; choose another place")


def _writer(path: Path, sparse: bool) -> Callable[[Any, Any], object]:
    writers, what = (_SPARSE_WRITERS, "for a sparse product, its") if sparse else (_WRITERS, "its")
    if path.suffix.lower() not in writers:
        raise InputError(f"cannot write {path}: {what} name must end in one of {', '.join(writers)}")
    return writers[path.suffix.lower()]
