"""A code, which says what each worker holds, and the functions that design one."""

import os
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

import numpy as np
from msgspec import Struct

from kofn._types import Array
from kofn.coding import field, masks
from kofn.coding.arithmetic import Arithmetic
from kofn.coding.exact import Exact
from kofn.coding.floating import Floating
from kofn.coding.schemes import SCHEMES
from kofn.errors import KofnError, warn
from kofn.pipeline.model.settings import DEFAULT_WORKERS, Settings
from kofn.storage import keys, records
from kofn.storage.directory import DirectoryStore
from kofn.storage.store import Store

_UNTRUSTED = 5e7  # Times the rounding of a double, this leaves eight digits.
_REVISION = 1  # Raise it when the search changes, so that a seed gives one code with or without a cache.


class Code(Struct, frozen=True, eq=False):
    """A code: which combinations of the matrix's blocks the n workers hold.

    Make one with ``Code.design``. The min-weight scheme is the paper's Algorithm 1, and with masks its
    Algorithm 2.

    Args:
        scheme: The name of the scheme, such as "min-weight" or "hedged".
        workers: The number of workers, n.
        stragglers: How many of them may be lost, s.
        generator: The generator matrix, of shape (n × tasks, blocks + masks × tasks).
        condition: The largest condition number that any s losses leave.
        condition_is_exact: False if ``condition`` is an estimate from below.
        masks: The number of random masks that hide the matrix.

    >>> code = Code.design(workers=12, stragglers=3)
    >>> code.generator.shape, code.threshold, code.weight
    ((12, 9), 9, 3)
    """

    scheme: str
    workers: int
    stragglers: int
    generator: Array
    """``tasks`` rows for each worker; a column for each block, and then ``tasks`` for each mask."""
    condition: float
    """κ_worst, the largest condition number that any ``stragglers`` losses leave."""
    condition_is_exact: bool = True
    """If not, there were too many sets to check, and ``condition`` is an estimate from below."""
    masks: int = 0

    def __post_init__(self) -> None:
        self.generator.flags.writeable = False

    @classmethod
    def design(
        cls,
        workers: int = DEFAULT_WORKERS,
        stragglers: int | None = None,
        *,
        scheme: str = "min-weight",
        seed: int | None = None,
    ) -> "Code":
        """Find a stable code for ``workers``, of which any ``stragglers`` may be lost.

        The same ``seed`` gives the same code, which is cached in ``$KOFN_CACHE`` or ``~/.cache/kofn``.

        >>> Code.design(workers=6, stragglers=2).threshold
        4
        """
        code = design(Settings.of(workers=workers, stragglers=stragglers, scheme=scheme, seed=seed))
        for caveat in code._caveats():
            warn(caveat)
        return code

    @property
    def threshold(self) -> int:
        """How many workers' results decode."""
        return self.workers - self.stragglers

    @property
    def exact(self) -> bool:
        """Whether the generator holds residues of the prime field."""
        return bool(self.generator.dtype.kind == "i")

    @property
    def hedged(self) -> bool:
        """Whether workers hold plain pieces, and work on those of others only when these are late."""
        return self.scheme == "hedged"

    @property
    def tasks(self) -> int:
        """The number of the generator's rows that each worker holds."""
        return len(self.generator) // self.workers

    @property
    def blocks(self) -> int:
        """The number of blocks that the columns are dealt into."""
        return int(self.generator.shape[1]) - self.masks * self.tasks

    @property
    def share_pieces(self) -> int:
        """In the hedged scheme, the number of pieces in one worker's share."""
        return self.blocks // self.workers

    @property
    def support(self) -> Array:
        """Which blocks each task combines, as workers × tasks × blocks booleans."""
        return np.asarray(self.generator[:, : self.blocks] != 0).reshape(self.workers, self.tasks, -1)

    @property
    def weight(self) -> int:
        """ω: the most blocks that one task combines."""
        return int(self.support.sum(axis=2).max())

    def rows(self, *workers: int) -> Array:
        """The generator's rows for these workers.

        >>> Code.design(workers=6, stragglers=2).rows(0, 5).shape
        (2, 4)
        """
        columns = self.generator.shape[1]
        return self.generator.reshape(self.workers, -1, columns)[list(workers)].reshape(-1, columns)

    @property
    def stability(self) -> str:
        """κ_worst, in words."""
        if self.exact:
            return "none, since decoding is exact"
        if self.hedged:
            return "none, since nothing is combined"
        caveat = "" if self.condition_is_exact else " (an estimate: too many sets to check)"
        return f"{self.condition:.2e}{caveat}"

    @property
    def holding(self) -> str:
        """What a worker holds, in words."""
        if not self.hedged:
            return f"weight {self.weight} of {self.blocks} blocks"
        return f"each has one of {self.workers} plain shares, and covers for others that are late"

    def _caveats(self) -> list[str]:
        if self.condition <= _UNTRUSTED:
            return []
        return [
            f"the {self.scheme} code for {self.workers} workers and {self.stragglers} stragglers is too "
            f"ill-conditioned to trust with every set of losses: κ_worst is {self.stability}. Watch each "
            "run's error estimate, or use exact arithmetic"
        ]

    def __repr__(self) -> str:
        return (
            f"<Code {self.scheme}: any {self.threshold} of {self.workers} workers; {self.holding}; "
            f"κ_worst {self.stability}>"
        )


def arithmetic_of(code: Code) -> Arithmetic:
    return Exact() if code.exact else Floating()


def code_to_store(code: Code) -> Code | None:
    """Give the code for a manifest, or None where it follows from the settings."""
    return None if code.hedged else code


def design(settings: Settings, cache: Store | None = None) -> Code:
    """The code for ``settings``. A search is paid for once: its result goes to ``cache``, or the user's."""
    if settings.scheme == "hedged":
        return _hedged(settings.workers, settings.stragglers, settings.exact)
    if settings.exact:
        return _in_the_field(settings)
    cache = cache or _user_cache()
    key = keys.code(f"{_REVISION}-{settings.scheme}-{settings.workers}-{settings.stragglers}-{settings.seed}")
    with suppress(KofnError):
        return records.load(cache, key, Code)
    code = _searched(settings)
    with suppress(KofnError):  # Without a cache, the next call merely searches again.
        records.save(cache, key, code)
    return code


@lru_cache(8)
def _hedged(n: int, s: int, exact: bool) -> Code:
    G = SCHEMES["hedged"].template(n, s)
    return Code("hedged", n, s, G.view(np.int8) if exact else G, condition=1.0)


def sketch(settings: Settings) -> Code:
    """A code with the right pattern, found without a search. It tells sizes, and cannot decode."""
    if settings.exact or settings.scheme == "hedged":
        return design(settings)
    n, s = settings.workers, settings.stragglers
    return Code(settings.scheme, n, s, np.nan_to_num(SCHEMES[settings.scheme].template(n, s), nan=1), np.inf)


def _user_cache() -> Store:
    caches = os.environ.get("XDG_CACHE_HOME") or f"{os.environ.get('HOME', '/nonexistent')}/.cache"
    return DirectoryStore(Path(os.environ.get("KOFN_CACHE") or f"{caches}/kofn"))


def _in_the_field(settings: Settings) -> Code:
    """Algorithm 2. The field is so large that a set of random rows is singular with odds of k in 10¹⁸."""
    n, rng = settings.workers, np.random.default_rng(settings.seed)
    support = SCHEMES[settings.scheme].template(n, settings.stragglers + settings.masks) != 0
    data = support * rng.integers(1, field.P, support.shape)
    G = np.hstack([data, masks.coefficients(len(data), settings.masks * len(data) // n, rng)])
    return Code(settings.scheme, n, settings.stragglers, G, condition=1.0, masks=settings.masks)


def _searched(settings: Settings) -> Code:
    from kofn.coding.coefficient_search import search  # Decoding does without its scipy.optimize.

    n, s = settings.workers, settings.stragglers
    G, found = search(SCHEMES[settings.scheme].template(n, s), n, s, np.random.default_rng(settings.seed))
    return Code(settings.scheme, n, s, G, found.condition, found.exact)


def share(code: Code) -> float:
    """The most of the matrix's nonzeros that a worker holds, if no combined columns overlap."""
    return float(code.support.sum(axis=(1, 2)).max()) / code.blocks
