"""Writing a file atomically, so that nobody sees half of it."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from kofn.errors import InputError, StoreError


@contextmanager
def staged(target: Path) -> Iterator[Path]:
    """A hidden path beside ``target``, to write and then rename. What is left of it is removed."""
    draft = target.with_name(f".kofn-{secrets.token_hex(8)}")
    try:
        yield draft
    finally:
        draft.unlink(missing_ok=True)


def require_replaceable(path: Path) -> None:
    try:
        if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
            raise InputError(f"cannot write {path}: it exists, and is not a file that may be replaced")
        with staged(path.resolve()) as draft:
            draft.touch()
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}; choose another place") from None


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
