"""Writing a file atomically, so that nobody sees half of it."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from kofn.errors import InputError, StoreError

_PCA_ARRAYS = ("obsm/X_pca", "varm/PCs")


@contextmanager
def staged(target: Path) -> Iterator[Path]:
    """A hidden path beside ``target``, to write and then rename. What is left of it is removed."""
    draft = target.with_name(f".kofn-{secrets.token_hex(8)}")
    try:
        yield draft
    finally:
        draft.unlink(missing_ok=True)


def require_replaceable(path: Path) -> None:
    """Refuse a path that cannot be written, or at which an HDF5 file holds a matrix."""
    try:
        if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
            raise InputError(f"cannot write {path}: it exists, and is not a file that may be replaced")
        if path.resolve().is_file() and (held := _hdf5_content(path.resolve())):
            raise InputError(
                f"cannot write {path}: it holds {held}, which would be lost; choose another name"
            )
        with staged(path.resolve()) as draft:
            draft.touch()
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}; choose another place") from None


def _hdf5_content(path: Path) -> str | None:
    """Describe a matrix that an HDF5 file holds. A PCA that kofn wrote has none, nor has any other format."""
    with path.open("rb") as file:
        if file.read(4) != b"\x89HDF":
            return None
        import h5py

        def matrix(name: str, node: Any) -> str | None:
            is_matrix = "indptr" in node if isinstance(node, h5py.Group) else getattr(node, "ndim", 0) > 1
            return name if is_matrix and name not in _PCA_ARRAYS else None

        try:
            with h5py.File(file, "r") as root:
                name = "X" if "X" in list(root) else root.visititems(matrix)
        except (OSError, KeyError, RuntimeError, ValueError, OverflowError):
            return "HDF5 data that is damaged or still being written"
    return f"a matrix ({name})" if name else None


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A user's output file, which is replaced whole or left as it was."""
    require_replaceable(path)
    try:
        with staged(path.resolve()) as draft:
            with draft.open("w+b") as file:
                yield file
            draft.replace(path.resolve())
    except OSError as error:
        raise StoreError(f"cannot write {path}: {error.strerror or error}") from None
