"""A code, which says what each worker holds, and the functions that design one."""

import math
import os
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from itertools import combinations, islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from msgspec import Struct
from msgspec.structs import force_setattr, replace

from kofn._types import Array
from kofn.coding import field, masks
from kofn.coding.arithmetic import Arithmetic
from kofn.coding.exact import Exact
from kofn.coding.floating import Floating
from kofn.coding.schemes import CUSTOM, SCHEMES
from kofn.coding.stability import is_singular, one_thread, worst
from kofn.errors import InputError, KofnError, warn
from kofn.kernels.residues import PRIMES, Residues, lanes
from kofn.pipeline.model.generators import as_generator, as_integers
from kofn.pipeline.model.parties import Parties
from kofn.pipeline.model.settings import DEFAULT_WORKERS, Settings
from kofn.storage import keys, records
from kofn.storage.directory import DirectoryStore
from kofn.storage.store import Store

_UNTRUSTED = 5e7  # Times the rounding of a double, this leaves eight digits.
_DENSE_MASKS = 0.4  # Above this density, an entry modulo four primes would take more room than a dense one.
_DRAWS = 4
_REVISION = 1  # Raise it when the search changes, so that a seed gives one code with or without a cache.
_CHECKING = 5.0  # The modelled seconds that κ_worst of a user's generator may take.
_MOST_ELIMINATED = 100_000  # Entries, over all the sets of losses that are tried in exact arithmetic.

if TYPE_CHECKING:
    _Condition = float
else:
    _Condition = float | None  # JSON has no infinity, so a record holds null in its place.


class Code(Struct, frozen=True, eq=False):
    """A code: which combinations of the matrix's blocks the n workers hold.

    Make one with ``Code.design`` or ``Code.from_generator``, and give it to ``encode`` as ``scheme``. The
    min-weight scheme is the paper's Algorithm 1, and with masks its Algorithm 2.

    Args:
        scheme: The name of the scheme, such as "min-weight" or "hedged", or "custom".
        workers: The number of workers, n.
        stragglers: How many of them may be lost, s.
        generator: The generator matrix, of shape (n × tasks, blocks + masks × tasks).
        condition: The largest condition number that any s losses leave.
        condition_is_exact: False if ``condition`` is an estimate from below.
        masks: The number of random masks that hide the matrix.
        undecodable: A set of s workers without which the others cannot decode, if one was found.
        primes: In exact arithmetic, how many primes it works modulo.
        residues: In exact arithmetic, the generator modulo each of them.
        parties: For a hidden matrix, the groups of workers. ``generator`` then marks each worker's party.

    >>> code = Code.design(workers=12, stragglers=3)
    >>> code.generator.shape, code.threshold, code.weight
    ((12, 9), 9, 3)
    """

    scheme: str
    workers: int
    stragglers: int
    generator: Array
    """``tasks`` rows for each worker; a column for each block, and then ``tasks`` for each mask."""
    condition: _Condition
    """κ_worst, the largest condition number that any ``stragglers`` losses leave."""
    condition_is_exact: bool = True
    """If not, there were too many sets to check, and ``condition`` is an estimate from below."""
    masks: int = 0
    undecodable: tuple[int, ...] | None = None
    primes: int = 4
    residues: Array | None = None
    """The masks' coefficients differ by prime, and ``generator`` has those of the first."""
    parties: Parties | None = None

    def __post_init__(self) -> None:
        if self.condition is None:
            force_setattr(self, "condition", math.inf)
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
        return code._with_warnings()

    @classmethod
    def from_generator(cls, G: Any, workers: int | None = None, stragglers: int | None = None) -> "Code":
        """Make the code of your own generator, and find its κ_worst and any losses that it cannot decode.

        Args:
            G: A real n × k array, nested lists or sparse matrix of rank k. Worker i gets the sum over j of
                ``G[i, j]`` times block j.
            workers: By default n. With fewer, each has as many consecutive rows, as its tasks.
            stragglers: By default the most that leave k rows.

        >>> code = Code.from_generator([[1, 0], [0, 1], [1, 1]])
        >>> code.stragglers, code.weights, round(code.condition, 3), code.undecodable
        (1, [1, 1, 2], 2.618, None)
        """
        G = as_generator(G)
        n = len(G) if workers is None else workers
        return design(
            Settings.of(workers=n, stragglers=stragglers, scheme=CUSTOM, generator=G)
        )._with_warnings()

    @property
    def threshold(self) -> int:
        """How many workers' results decode."""
        return self.workers - self.stragglers

    @property
    def exact(self) -> bool:
        """Whether the code works in exact arithmetic."""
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

    @property
    def weights(self) -> list[int]:
        """For each worker, the most blocks that one of its tasks combines."""
        return list(self.support.sum(axis=2).max(axis=1).tolist())

    def rows(self, *workers: int) -> Array:
        """The generator's rows for these workers.

        >>> Code.design(workers=6, stragglers=2).rows(0, 5).shape
        (2, 4)
        """
        return self.generator[self._tasks_of(workers)]

    def _coefficients(self, *workers: int) -> Array:
        """Give the generator as its arithmetic takes it, or only the rows of these workers."""
        G = self.generator if self.residues is None else self.residues
        return G[self._tasks_of(workers)] if workers else G

    def _tasks_of(self, workers: tuple[int, ...]) -> Array:
        return np.arange(len(self.generator)).reshape(self.workers, -1)[list(workers)].ravel()

    @property
    def stability(self) -> str:
        """κ_worst, in words."""
        if self.exact:
            return "none, since decoding is exact"
        if self.hedged:
            return "none, since nothing is combined"
        if self.undecodable:
            return "infinite"
        caveat = "" if self.condition_is_exact else " (an estimate: too many sets to check)"
        return f"{self.condition:.2e}{caveat}"

    @property
    def holding(self) -> str:
        """What a worker holds, in words."""
        if self.parties:
            return f"{self.parties}; the workers of each divide its work, and cover for each other"
        if not self.hedged:
            return f"weight {self.weight} of {self.blocks} blocks"
        return f"each has one of {self.workers} plain shares, and covers for others that are late"

    def _facts(self) -> dict[str, Any]:
        """Give what summaries say of the code, as JSON values."""
        return {
            "threshold": self.threshold,
            "weight": self.weight,
            "weights": self.weights,
            "worst_condition": self.condition if self.condition < math.inf else None,
            "undecodable": list(self.undecodable) if self.undecodable else None,
        }

    def _with_warnings(self) -> "Code":
        for caveat in self._caveats():
            warn(caveat)
        return self

    def _caveats(self) -> list[str]:
        if self.undecodable:
            return [
                f"the code cannot decode the loss of workers {list(self.undecodable)}: the other rows of its "
                f"generator have a rank below {self.blocks}. A product waits for more than {self.threshold} "
                "results where it must, and fails if the workers that are left cannot give them"
            ]
        if self.condition <= _UNTRUSTED:
            return []
        return [
            f"the {self.scheme} code for {self.workers} workers and {self.stragglers} stragglers is too "
            f"ill-conditioned to trust with every set of losses: κ_worst is {self.stability}. Watch each "
            "run's error estimate, or use exact arithmetic"
        ]

    @property
    def recovery(self) -> str:
        """Which workers suffice, in words."""
        some = f"{self.threshold} of {self.workers} workers"
        return f"{some}, but not without {list(self.undecodable)}" if self.undecodable else f"any {some}"

    def __repr__(self) -> str:
        return f"<Code {self.scheme}: {self.recovery}; {self.holding}; κ_worst {self.stability}>"


def arithmetic_of(code: Code) -> Arithmetic:
    return Exact(code.primes, hides_x=bool(code.parties)) if code.exact else Floating()


def party_code(code: Code, size: int) -> Code:
    """Give the plain hedged code by which so many workers of one party divide its work."""
    return replace(_hedged(size, min(code.stragglers, size - 1), True), primes=code.primes)


def can_decode(
    code: Code,
    workers: tuple[int, ...],
    invert: Callable[[tuple[int, ...]], tuple[Array, float]] | None = None,
) -> bool:
    """Tell whether these workers are enough, and their rows have full rank. ``invert`` may have a cache."""
    if len(workers) < code.threshold:
        return False
    if not code.exact and code.scheme != CUSTOM:  # The rows of a named scheme are at worst ill-conditioned.
        return True
    try:
        with np.errstate(all="ignore"):
            _, condition = (
                invert(workers) if invert else arithmetic_of(code).invert(code._coefficients(*workers))
            )
    except np.linalg.LinAlgError:
        return False
    return not is_singular(condition, len(workers) * code.tasks)


def code_to_store(code: Code) -> Code | None:
    """Give the code for a manifest, or None where it follows from the settings."""
    return None if code.hedged else code


def design(settings: Settings, cache: Store | None = None) -> Code:
    """The code for ``settings``. A search is paid for once: its result goes to ``cache``, or the user's."""
    if settings.generator is not None:
        return _examined(sketch(settings), settings.scheme)
    if settings.hide:
        return _hidden(settings.hide, settings.colluders, settings.parties, settings.stragglers)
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


@lru_cache(16)
def _hedged(n: int, s: int, exact: bool) -> Code:
    G = SCHEMES["hedged"].template(n, s)
    return Code("hedged", n, s, G.view(np.int8) if exact else G, condition=1.0)


@lru_cache(8)
def _hidden(hide: str, colluders: int, dealt: tuple[int, ...], s: int) -> Code:
    parties = Parties.of(hide, colluders, dealt, s)
    G = np.equal.outer(dealt, range(parties.count)).view(np.int8)
    return Code("hedged", len(dealt), s, G, 1.0, primes=2 if parties.is_dense else 4, parties=parties)


def sketch(settings: Settings) -> Code:
    """A code with the right pattern, found without a search. It tells sizes, and cannot decode."""
    if settings.generator is not None:
        return _of_full_rank(settings, settings.generator)
    if settings.exact or settings.scheme == "hedged":
        return design(settings)
    n, s = settings.workers, settings.stragglers
    return Code(settings.scheme, n, s, np.nan_to_num(SCHEMES[settings.scheme].template(n, s), nan=1), np.inf)


def _of_full_rank(settings: Settings, G: Array) -> Code:
    n, k = settings.workers, G.shape[1]
    G = as_integers(G) if settings.exact else G
    residues = Residues().of(G) if settings.exact else None
    code = Code(CUSTOM, n, settings.stragglers, G, condition=1.0, residues=residues)
    if not can_decode(code, tuple(range(n))):
        raise InputError(
            f"the generator has rank {min(np.linalg.matrix_rank(G), k - 1)}, so not even all {n} workers "
            f"could decode its {k} blocks: its columns must be linearly independent"
        )
    return code


def _examined(code: Code, scheme: str) -> Code:
    """Add κ_worst to a user's code, or else a set of losses that it cannot decode."""
    n, s = code.workers, code.stragglers
    with one_thread():
        found = worst(code.generator.astype(float), n, s, _CHECKING)
    suspects = [found.lost]
    if code.exact and is_singular(found.condition, len(code.generator)):  # Doubles cannot tell for sure.
        suspects += islice(combinations(range(n), s), _MOST_ELIMINATED // code.blocks**2)
    for lost in suspects:
        if not can_decode(code, tuple(i for i in range(n) if i not in lost)):
            return replace(code, condition=math.inf, undecodable=lost)
    if code.exact:
        return replace(code, scheme=scheme)
    return replace(code, scheme=scheme, condition=found.condition, condition_is_exact=found.exact)


def _user_cache() -> Store:
    caches = os.environ.get("XDG_CACHE_HOME") or f"{os.environ.get('HOME', '/nonexistent')}/.cache"
    return DirectoryStore(Path(os.environ.get("KOFN_CACHE") or f"{caches}/kofn"))


def _in_the_field(settings: Settings) -> Code:
    """Algorithm 2. A set of random rows is singular with odds near 2⁻²⁷, so such a generator is drawn again.

    Where there are too many sets to check, a product that meets a singular one waits for one more result.
    """
    n, s, rng = settings.workers, settings.stragglers, np.random.default_rng(settings.seed)
    residues = Residues(2 if settings.privacy > _DENSE_MASKS else 4)
    support = SCHEMES[settings.scheme].template(n, s + settings.masks) != 0
    for _ in range(_DRAWS):
        data = residues.of(support * rng.integers(1, min(PRIMES), support.shape))
        G = np.hstack([data, masks.coefficients(len(data), settings.masks * len(data) // n, residues, rng)])
        by_prime = np.moveaxis(lanes(G), -1, 0).astype(np.int64)
        if not any(field.has_singular_set(by_prime[i], n, s, PRIMES[i]) for i in range(residues.primes)):
            break
    first = by_prime[0].copy()
    return Code(settings.scheme, n, s, first, 1.0, masks=settings.masks, primes=residues.primes, residues=G)


def _searched(settings: Settings) -> Code:
    from kofn.coding.coefficient_search import search  # Decoding does without its scipy.optimize.

    n, s = settings.workers, settings.stragglers
    G, found = search(SCHEMES[settings.scheme].template(n, s), n, s, np.random.default_rng(settings.seed))
    return Code(settings.scheme, n, s, G, found.condition, found.exact)


def share(code: Code) -> float:
    """The most of the matrix's nonzeros that a worker holds, if no combined columns overlap."""
    return float(code.support.sum(axis=(1, 2)).max()) / code.blocks
