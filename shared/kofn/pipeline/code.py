"""A designed code."""

import os
from contextlib import suppress
from pathlib import Path

import numpy as np
from msgspec import Struct

from kofn._types import Array
from kofn.coding import field, masks
from kofn.coding.arithmetic import Arithmetic
from kofn.coding.exact import Exact
from kofn.coding.floating import Floating
from kofn.coding.schemes import min_weight
from kofn.coding.stability import worst_condition
from kofn.errors import KofnError
from kofn.pipeline import keys, records
from kofn.pipeline.directory import DirectoryStore
from kofn.pipeline.settings import DEFAULT_WORKERS, Settings
from kofn.pipeline.store import Store

_REVISION = 0  # Raise it when the search changes, so that a seed gives one code with or without a cache.


class Code(Struct, frozen=True, eq=False):
    """Which combinations of blocks the workers hold."""

    scheme: str
    workers: int
    stragglers: int
    generator: Array
    condition: float
    masks: int = 0

    @classmethod
    def design(
        cls,
        workers: int = DEFAULT_WORKERS,
        stragglers: int | None = None,
        *,
        scheme: str = "min-weight",
        seed: int | None = None,
    ) -> "Code":
        """Find a stable code for ``workers``, of which any ``stragglers`` may be lost."""
        return design(Settings.of(workers=workers, stragglers=stragglers, scheme=scheme, seed=seed))

    @property
    def threshold(self) -> int:
        """How many workers' results decode."""
        return self.workers - self.stragglers

    @property
    def exact(self) -> bool:
        """Whether the generator holds residues of the prime field."""
        return bool(self.generator.dtype.kind == "i")

    @property
    def tasks(self) -> int:
        """The number of the generator's rows that each worker holds."""
        return len(self.generator) // self.workers

    @property
    def blocks(self) -> int:
        """The number of blocks that the columns are dealt into."""
        return int(self.generator.shape[1]) - self.masks * self.tasks

    @property
    def support(self) -> Array:
        """Which blocks each task combines, as workers × tasks × blocks booleans."""
        return np.asarray(self.generator[:, : self.blocks] != 0).reshape(self.workers, self.tasks, -1)

    @property
    def weight(self) -> int:
        """ω: the most blocks that one task combines."""
        return int(self.support.sum(axis=2).max())

    def rows(self, *workers: int) -> Array:
        """The generator's rows for these workers."""
        columns = self.generator.shape[1]
        return self.generator.reshape(self.workers, -1, columns)[list(workers)].reshape(-1, columns)


def arithmetic_of(code: Code) -> Arithmetic:
    return Exact() if code.exact else Floating()


def design(settings: Settings, cache: Store | None = None) -> Code:
    """The code for ``settings``. A search is paid for once: its result goes to ``cache``, or the user's."""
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


def _user_cache() -> Store:
    caches = os.environ.get("XDG_CACHE_HOME") or f"{os.environ.get('HOME', '/nonexistent')}/.cache"
    return DirectoryStore(Path(os.environ.get("KOFN_CACHE") or f"{caches}/kofn"))


def _in_the_field(settings: Settings) -> Code:
    """Algorithm 2. The field is so large that a set of random rows is singular with odds of k in 10¹⁸."""
    n, rng = settings.workers, np.random.default_rng(settings.seed)
    support = min_weight(n, settings.stragglers + settings.masks)
    data = support * rng.integers(1, field.P, support.shape)
    G = np.hstack([data, masks.coefficients(len(data), settings.masks * len(data) // n, rng)])
    return Code(settings.scheme, n, settings.stragglers, G, condition=1.0, masks=settings.masks)


def _searched(settings: Settings) -> Code:
    support = min_weight(settings.workers, settings.stragglers)
    rng = np.random.default_rng(settings.seed)
    shape = (10, *support.shape)
    draws = support * rng.choice([-1, 1], shape) * rng.uniform(0.7, 1.3, shape)
    G = min(draws, key=worst_condition)
    return Code(settings.scheme, settings.workers, settings.stragglers, G, worst_condition(G))
