"""The interface through which the pipeline uses a directory or an S3 bucket."""

from collections.abc import Iterable
from typing import Protocol

from kofn._types import Bytes


class Store(Protocol):
    """A store holds immutable objects under slash-separated keys. A reader sees a whole object or none."""

    @property
    def flags(self) -> str:
        """The command-line options that select this store, for advice in messages."""

    @property
    def readers(self) -> int:
        """How many small reads are best made at once. Where each is quick, threads only cost time."""

    def get(self, key: str) -> Bytes:
        """The object's bytes. Raises ``NotFound``."""

    def get_range(self, key: str, start: int, stop: int) -> Bytes:
        """Some of the object's bytes, and fewer if it ends before ``stop``."""

    def put(self, key: str, chunks: Iterable[Bytes]) -> None:
        """Write an object from a stream of chunks, replacing any other."""

    def create(self, key: str, chunks: Iterable[Bytes]) -> bool:
        """Write a small object unless it exists. Of several racing writers, exactly one gets True."""

    def exchange(self, key: str, chunks: Iterable[Bytes]) -> Bytes | None:
        """Write a small object, and give the one that it replaced. No two writers get the same one.

        All else in its folder is safe from a power cut before it appears, and so is the object on return.
        """

    def begin_flush(self, folder: str) -> None:
        """Start making a folder's objects safe from a power cut, so that ``exchange`` waits less later."""

    def children(self, folder: str) -> list[str]:
        """The sorted names of the objects and folders directly inside ``folder``."""

    def files(self, folder: str, *, nested: bool = False) -> dict[str, int]:
        """The name and the size of each object directly inside ``folder`` or, if ``nested``, below it."""

    def delete(self, key: str) -> None:
        """Remove an object, or a folder (a key that ends in a slash) and all in it, if present."""

    def uri(self, key: str) -> str:
        """The object's path or S3 URI, for messages."""


def where_to_look(store: Store, command: str) -> str:
    """End a message about something that the ``store`` lacks, and that ``kofn command`` would list."""
    elsewhere = "" if store.flags.startswith("--stack") else ". For one on a stack, add --stack NAME"
    return f"in {store.uri('')}; `kofn {command} {store.flags}` lists them{elsewhere}"
