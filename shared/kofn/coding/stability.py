"""κ_worst, the largest condition number of a system that decoding may have to solve."""

from contextlib import AbstractContextManager
from math import comb
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from kofn._types import Array
from kofn.coding import erasures, minors
from kofn.coding.erasures import Losses
from kofn.errors import InputError, warn

_EPSILON = float(np.finfo(float).eps)
_SINGULAR = 1 / _EPSILON  # Doubles cannot tell a larger condition number from infinity.
_NANOSECOND = 1e-9


class Worst(NamedTuple):
    """A code's κ_worst, whether it is exact or an estimate from below, and the losses that leave it."""

    condition: float
    exact: bool = True
    """If not, there were too many sets, and ``condition`` is the worst that a search found."""
    lost: tuple[int, ...] = ()


def is_singular(condition: float, rows: int) -> bool:
    """Tell whether so many rows with this condition number lack full rank, as ``matrix_rank`` judges it."""
    return not condition * rows < _SINGULAR


def one_thread() -> AbstractContextManager[object]:
    """Limit BLAS to one thread. On small matrices more gain nothing, and on a busy machine cost tenfold."""
    limit: AbstractContextManager[object] = threadpool_limits(1, "blas")
    return limit


def worst_condition(G: Any) -> float:
    """Compute κ_worst, the largest 2-norm condition number of ``G[S]`` over all sets S of k rows.

    It is exact wherever that takes about a minute or less, which covers 10⁹ sets. Beyond that it is the worst
    that a bounded search finds, and comes with a ``KofnWarning``.

    Args:
        G: A real or complex generator matrix of shape (n, k), with n ≥ k.

    Returns:
        The condition number. It is huge or infinite if some k rows are linearly dependent.

    >>> round(worst_condition([[1, 0], [0, 1], [1, 1]]), 3)
    2.618
    """
    try:
        G = np.asarray(G.toarray() if hasattr(G, "toarray") else G)
    except ValueError:
        raise InputError("G must be n × k finite numbers, but its rows differ in length") from None
    is_tall = G.ndim == 2 and 1 <= G.shape[1] <= len(G)
    if not (is_tall and G.dtype.kind in "biufc" and np.isfinite(G).all()):
        found_instead = f"{G.dtype} of shape {G.shape}"
        raise InputError(f"G must be n × k finite numbers with n ≥ k ≥ 1, but is {found_instead}")
    n, k = G.shape
    with one_thread():
        found = worst(G.astype(np.result_type(G, float)), n, n - k, seconds=60)
    if not found.exact:
        warn(f"{comb(n, k):,} sets are too many to check: this κ_worst is an estimate, from below")
    return found.condition


def worst(G: Array, n: int, s: int, seconds: float) -> Worst:
    """Compute κ_worst by pruning the sets of losses with cheap bounds, or estimate it by local search.

    Args:
        G: The generator, of shape (n · tasks, blocks), with each worker's rows together.
        n: The number of workers.
        s: How many of them may be lost.
        seconds: The time allowed. It is compared with a model of the cost, never with a clock, so results are
            reproducible.
    """
    if s == 0 or not np.linalg.cond(G) < _SINGULAR:
        return Worst(float(np.linalg.cond(G)), lost=tuple(range(s)))
    losses = Losses(G / abs(G).max(), len(G) // n)
    sets, k, lost_rows = comb(n, s), G.shape[1], s * losses.tasks
    square = len(G) - lost_rows == k
    by_svd = _NANOSECOND * (3000 + (40 + k / 4) * k * (len(G) - lost_rows))
    each = erasures.bound_seconds(G, lost_rows) if square else by_svd
    by_minors = _NANOSECOND * minors.cost(n, s) if square and losses.tasks == 1 else np.inf
    if by_minors < seconds and by_minors / each < sets:
        found, budget = _worst_of(losses, losses.suspects(50), Worst(0.0)), seconds / each
        for tile in losses.scores():
            lost, _ = erasures.below(tile, _margin(found.condition) / found.condition + 100 * _EPSILON)
            # Where G itself is ill-conditioned the scores rule out few sets, and the budget runs out.
            if found.condition >= _SINGULAR or (budget := budget - len(lost)) < 0:
                break
            found = _worst_of(losses, lost, found)
        if budget >= 0:
            return found
    if sets <= seconds / each:
        found = Worst(0.0)
        for lost in erasures.all_sets(n, s):
            found = _worst_of(losses, lost, found)
        return found
    return _hunted(losses, n, s, int(min(seconds, 1.5) / each))._replace(exact=False)


def _margin(condition: float) -> float:
    """A factor that covers the rounding in a bound."""
    return 1.001 + 10 * _EPSILON * condition


def _bounds(losses: Losses, lost: Array) -> Array:
    if lost.shape[1] * losses.tasks == losses.N.shape[1]:
        return losses.bounds(lost)
    return np.concatenate([losses.conditions(some) for some in np.array_split(lost, 1 + len(lost) // 32)])


def _worst_of(losses: Losses, lost: Array, found: Worst) -> Worst:
    """The larger of ``found`` and the worst of these sets. Only those whose bound beats it need an SVD."""
    bounds = _bounds(losses, lost)
    ranked = np.argsort(-bounds)
    for start in range(0, len(ranked), 8):
        if bounds[ranked[start]] * _margin(found.condition) < found.condition or found.condition >= _SINGULAR:
            break
        some = lost[ranked[start : start + 8]]
        conditions = losses.conditions(some)
        if conditions.max() > found.condition:
            found = Worst(float(conditions.max()), lost=tuple(sorted(some[conditions.argmax()].tolist())))
    return found


def _hunted(losses: Losses, n: int, s: int, budget: int) -> Worst:
    """Try about ``budget`` sets: runs of neighbours and random ones, then swaps in the worst so far."""
    rng, batch = np.random.default_rng(0), max(4, budget // 40)
    neighbours = erasures.neighbouring_sets(n, s)[:: max(1, n // batch)]
    lost = np.vstack([neighbours, erasures.random_sets(rng, 10 * batch, n, s)])
    bounds = _bounds(losses, lost)
    for _ in range(30):
        kept = np.argsort(-bounds)[: max(2, batch // 20)]
        children = erasures.swapped(rng, lost[kept], batch, n)
        if losses.N.shape[1] == s:
            children = np.vstack([children[::2], losses.worst_swaps(children[1::2])])
        lost, first = np.unique(np.sort(np.vstack([lost[kept], children])), axis=0, return_index=True)
        bounds = np.concatenate([bounds[kept], _bounds(losses, children) if len(children) else []])[first]
    return _worst_of(losses, lost[np.argsort(-bounds)[:8]], Worst(0.0))
