"""``Source`` is what every reader is given: a file's bytes, its options and the limits on it."""

import codecs
import io
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import chain
from math import prod
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

from msgspec.structs import replace

from kofn.errors import WARNING, InputError, KofnError, TooLarge
from kofn.formats.chunk import NO_LABELS, Extent, Guess, Labels
from kofn.formats.options import Options, Precedent
from kofn.formats.snapshot import FileBytes

T = TypeVar("T")

ALWAYS_INFLATED = 1 << 28
"""Any file may inflate to so many bytes. Beyond them it may not exceed ``MOST_INFLATION``."""
MOST_INFLATION = 100
MOST_CLAIMED = 1 << 33
"""The bytes that a shape may call for without the data to back it: an x and a y, or a dense batch."""

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


class NoEntries(InputError):
    """A shard holds nothing, and is passed over."""


@dataclass
class Source:
    """A file that is being read. It words the errors about the file, and collects the guesses."""

    name: str
    options: Options
    is_vector: bool = False
    """Whether a vector or a batch is wanted from it, and not a matrix."""
    is_right_side: bool = False
    """Whether it is the B of a sparse product: a matrix, but read with the vector's options."""
    notes: list[str] = field(default_factory=list)
    data: bytes | FileBytes = b""
    path: Path | None = None
    """A file that holds ``data`` as it is, if there is one."""
    suffix: str = ""
    is_zarr: bool = False
    """Whether it is a Zarr store: a zip archive, or the folder at ``path``."""
    needed: int | None = None
    """The length that a vector should have, where that is known."""
    is_shard: bool = False
    precedent: Precedent = field(default_factory=Precedent)
    """What earlier shards settled."""
    settled: Precedent = field(default_factory=Precedent)
    """What this file settles."""
    extent: Extent | None = None
    """The extent of a shard that leaves an axis open."""
    guess: Guess | None = None
    """How the shape was guessed, for a whole matrix that does not give it."""
    partition: Mapping[str, str | None] = field(default_factory=dict)
    """The columns of a table that this file's path holds, as in row=3/part-0.parquet."""
    labels: Labels = NO_LABELS
    """The names that the file gives its rows and columns."""
    keyed: tuple[bool, bool] = (False, False)
    """The axes whose labels are ids that were turned into indices, in the order of ``ids.in_order``."""
    heeded: set[str] = field(default_factory=set)
    """The options that had a say in reading it."""
    dropped: set[str] = field(default_factory=set)
    """The names in the option ``drop`` that matched something."""

    def heed(self, *options: str) -> None:
        self.heeded.update(options)

    def settle(self, **found: Any) -> None:
        self.settled = replace(self.settled, **found)

    def nothing(self, cause: str) -> InputError:
        """The error for a file without entries, which a shard may be."""
        return NoEntries(f"{self.name}: {cause}") if self.is_shard else self.error(cause)

    @property
    def longest(self) -> int:
        """Up to this length a vector is read, and a wrong one is left to those who can say more."""
        return 2 * (self.needed or 0) + 10_000

    def require_length(self, shape: tuple[int, ...]) -> None:
        """Refuse a vector, or a batch, that is far longer than is needed."""
        length = prod(shape) if shape[:1] in ((), (1,)) else shape[0]
        if self.needed is not None and length > self.longest:
            raise self.too_long(_count(length))

    def too_long(self, length: str) -> InputError:
        advice = "give a vector of that length, or a batch with so many rows"
        return self.error(f"it has {length} entries, but the product needs {self.needed:,}; {advice}")

    def option(self, name: str) -> str:
        prefix = "vector-" if self.is_vector or self.is_right_side else ""
        return f"the option {name} (--{prefix}{name.replace('_', '-')})"

    def error(self, cause: str, line: int | None = None) -> InputError:
        return InputError(f"{self.name}{f', line {line}' if line else ''}: {cause}")

    def assume(self, guess: str, option: str | None = None) -> None:
        """Record a guess, and the option that overrides it."""
        self.notes.append(f"{self.name}: {guess}" + (f"; see {self.option(option)}" if option else ""))

    def warn(self, doubt: str) -> None:
        """Record a reading that may well be wrong. It reaches the user as a ``KofnWarning``."""
        self.notes.append(f"{self.name}{WARNING}{doubt}")

    def stream(self) -> BinaryIO:
        return self.path.open("rb") if self.path else io.BytesIO(self.data[:])

    def text(self, most: int | None = None) -> str:
        """The content, or its start, in whatever encoding and with plain line ends."""
        data = self.data[:most]
        encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8")
        if encoding == "utf-8" and (start := data[:200]).count(0) > len(start) // 3:
            encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
        try:
            text = codecs.getincrementaldecoder(encoding)().decode(data, final=most is None)
        except UnicodeDecodeError:
            if encoding.startswith(("utf-16", "utf-32")) and most is None:
                raise self.error(f"it is truncated or damaged: it is not valid {encoding.upper()}") from None
            # Plain digits are the same in every legacy code page.
            text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace")
        return text.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")

    def require_inflation(self, inflated: int, packed: int) -> None:
        limit = max(ALWAYS_INFLATED, MOST_INFLATION * packed)
        rule = f"{ALWAYS_INFLATED:,} bytes and {MOST_INFLATION} times its size"
        if self.options.max_bytes is not None:
            limit, rule = self.options.max_bytes, f"{self.options.max_bytes:,} bytes"
        if inflated > limit:
            fix = f"if that is right, set {self.option('max_bytes')}"
            raise TooLarge(f"{self.name}: it inflates past {rule}; {fix}")

    def require_shape(
        self, shape: tuple[int, ...], numbers: int | None = None, line: int | None = None
    ) -> None:
        """Refuse an absurd shape, for which so many ``numbers`` (by default an x and a y) would be needed."""
        limit = MOST_CLAIMED if self.options.max_bytes is None else self.options.max_bytes
        if (needed := 8 * (sum(shape) if numbers is None else numbers)) > limit:
            claim = f"a shape of {' × '.join(_count(side) for side in shape)} needs {_count(needed)} bytes"
            fix = f"the limit is {limit:,}. If the shape is right, set {self.option('max_bytes')}"
            raise TooLarge(str(self.error(f"{claim}, and {fix}", line)))

    def choose(self, found: Mapping[str, T], what: str, *preferences: Callable[[str], bool]) -> T:
        """The one that ``variable`` names, or the only one, or the only one that meets a preference."""
        listed = ", ".join(list(found)[:20]) or "none"
        if (wanted := self.options.variable) is not None:
            self.heed("variable")
            if wanted not in found:
                raise self.error(f"it has no {what} named {wanted!r}; it has {listed}")
            return found[wanted]
        if not found:
            raise self.error(f"it holds no {what}")
        for preferred in (lambda name: True, *preferences):
            names = [name for name in found if preferred(name)]
            if len(names) == 1:
                if len(found) > 1:
                    self.assume(f"read {names[0]}, out of {listed}", "variable")
                return found[names[0]]
        raise self.error(
            f"it holds {len(found)} {what}s ({listed}); choose one with {self.option('variable')}"
        )

    def descend(self, found: Mapping[str, T], what: str, *preferences: Callable[[str], bool]) -> T:
        """Choose a container's member. That uses ``variable`` up."""
        chosen = self.choose(found, what, *preferences)
        self.options = replace(self.options, variable=None)
        return chosen

    @contextmanager
    def blaming(self, what: str) -> Iterator[None]:
        """Report whatever a library's reader raises as a file that is damaged, or is not ``what``."""
        try:
            yield
        except (KofnError, MemoryError):
            raise
        except Exception as error:
            detail = " ".join(str(error).split())[:200] or type(error).__name__
            raise self.error(f"it is truncated, damaged or not {what} ({detail})") from None


def slices(text: str, separator: str, length: int, start: int = 0) -> Iterator[str]:
    """Cut a text, from ``start`` on, at the first separator after every ``length`` characters."""
    while start < len(text):
        stop = text.find(separator, start + length)
        stop = len(text) if stop < 0 else stop
        yield text[start:stop]
        start = stop + 1


def numbered_lines(text: str) -> Iterator[tuple[int, str]]:
    """Yield each line with its number, without holding them all."""
    return enumerate(chain.from_iterable(piece.split("\n") for piece in slices(text, "\n", 1 << 16)), 1)


def _count(number: int) -> str:
    return f"{number:,}" if number < 10**16 else f"about 1e{len(str(number)) - 1}"


def quoted(text: str) -> str:
    """A piece of a file, for a message."""
    return repr(text if len(text) <= 40 else text[:37] + "...")
