"""The search chooses a code's free coefficients so that no set of losses leaves it nearly singular.

Each set is singular on a surface in the space of coefficients, and κ_worst is set by the nearest of
them. Redrawing only samples that distance. The search has two stages:

1. *Shaping* follows the gradient of a sample of sets to a region where the surfaces lie thinly.
2. *Centring* takes the nearest surfaces for planes, and moves to the middle of a wide gap among them.

Effort is counted in steps and never in seconds, so a seed gives the same code on a slow machine.
"""

from math import comb

import numpy as np
import scipy.sparse as sp
from scipy.optimize import minimize
from scipy.sparse.csgraph import connected_components

from kofn._types import Array
from kofn.coding import minors
from kofn.coding.erasures import Losses, all_sets, bound_seconds, neighbouring_sets, random_sets, swapped
from kofn.coding.stability import Worst, one_thread, worst

_CHECKING = 5.0  # The modelled seconds that an exact κ_worst may take.
_LISTABLE = 500_000  # Sets.


def draw(template: Array, rng: np.random.Generator) -> Array:
    """Random signs with magnitudes near 1, which are better conditioned than Gaussians."""
    values = rng.choice([-1, 1], template.shape) * rng.uniform(0.7, 1.3, template.shape)
    return np.where(np.isnan(template), values, template)


def search(template: Array, n: int, s: int, rng: np.random.Generator) -> tuple[Array, Worst]:
    """Choose the free coefficients, by stochastic gradient ascent and then L-BFGS on a margin penalty.

    Args:
        template: A scheme's template, of shape (n · tasks, blocks), with NaN for each free coefficient.
        n: The number of workers.
        s: How many of them may be lost.
        rng: The source of the starting point and of the sampled sets of losses.

    Returns:
        A generator of the template's shape, and its κ_worst.
    """
    with one_thread():
        G = _filled(template, n, s, rng)
        return G, worst(G, n, s, _CHECKING)


def _filled(template: Array, n: int, s: int, rng: np.random.Generator) -> Array:
    free, tasks = np.isnan(template), len(template) // n
    if s == 0 or template.shape[1] == 1 or not free.any():
        return np.nan_to_num(template, nan=1)
    if tasks == 1:
        G = _shaped(draw(template, rng), free, rng)
        if minors.cost(n, s) * 1e-9 > _CHECKING:
            return G
        once = _centred(G, free, n, s)
        candidates = [G, once, _centred(once, free, n, s)]
        return min(candidates, key=lambda G: worst(G, n, s, _CHECKING).condition)
    G = draw(template, rng)
    support = sp.csr_array(G != 0, dtype=float)
    count, labels = connected_components(support.T @ support)
    if count == tasks and comb(n, s) <= _LISTABLE:
        # The code is one independent system for each task, as the class-based one is.
        for system in range(count):
            own = np.ix_(G[:, labels == system].any(axis=1), labels == system)
            G[own] = _filled(template[own], n, s, rng)
        return G
    return _centred(G, free, n, s) if comb(n, s) * bound_seconds(G, s * tasks) <= _CHECKING else G


def _shaped(G: Array, free: Array, rng: np.random.Generator) -> Array:
    """Stochastic gradient ascent on σ_min / σ_max, half for random sets and half for the hardest known."""
    n, k = G.shape
    s, batch = n - k, max(60, min(900, comb(n, k), 10**7 // (n * (n - k))))
    steps = 100 if comb(n, k) < 1000 else int(np.clip(3e9 / (n**3 + 5 * batch * s * n), 30, 400))
    neighbours = hard = neighbouring_sets(n, s)
    momentum = np.zeros_like(G)
    for step in range(steps):
        losses = Losses(G)
        known = np.unique(
            np.sort(np.vstack([hard, swapped(rng, hard, batch // 3, n), rng.choice(neighbours, 10)])), axis=0
        )
        lost = np.vstack([known, random_sets(rng, 2 * batch // 3, n, s)])
        smallest, u, v = losses.slopes(lost)

        soft = np.quantile(smallest[len(known) :], 0.05)
        typical = smallest / (smallest**2 + soft**2) ** 1.5
        typical[: len(known)] = 0
        hardest = np.argsort(smallest)[: batch // 10]
        steepness = np.sqrt((np.square(u[hardest]) @ free * np.square(v[hardest])).sum(axis=1))
        extreme = np.zeros_like(typical)
        extreme[hardest] = 1 / (steepness + smallest[hardest])
        hard = lost[hardest]

        growth = np.outer(losses.U[:, 0], losses.Vh[0]) / losses.sigma[0]  # The gradient of log σ_max.
        momentum *= 0.8
        for weights in (typical, extreme):
            gradient = free * ((u.T * weights) @ v - (weights @ smallest) * growth)
            momentum += 0.1 * gradient / (np.sqrt(np.mean(np.square(gradient[free]))) + 1e-300)
        G = G + 0.3 * (1 - step / steps) * momentum
    return G


def _centred(G: Array, free: Array, n: int, s: int) -> Array:
    """Move the coefficients away from the nearest planes, asking for less margin until it is reached.

    The first margins are wide, and a move may cross planes to reach them.
    """
    losses = Losses(G, len(G) // n)
    suspects = losses.suspects(20_000) if losses.tasks == 1 else np.vstack(list(all_sets(n, s)))
    smallest, u, v = losses.slopes(suspects[np.argsort(-losses.bounds(suspects))[: 2000 // losses.tasks]])
    rows, columns = np.nonzero(free)
    slopes, ranked = u[:, rows] * v[:, columns], np.sort(smallest)

    def penalty(scaled_move: Array, margin: float) -> tuple[float, Array]:
        distances = smallest / margin + slopes @ scaled_move
        shortfall = np.maximum(1 - abs(distances), 0)
        tether = 0.003 * (margin / ranked[-1]) ** 2  # Far away, planes that were left out would matter.
        value = float(shortfall @ shortfall + tether * scaled_move @ scaled_move)
        return value, 2 * (tether * scaled_move - (shortfall * np.sign(distances)) @ slopes)

    margin = float(ranked[min(int(0.7 * len(rows)), len(ranked) // 2)])
    move = best_move = np.zeros(len(rows))
    best = ranked[0]
    for _ in range(12):
        found = minimize(
            penalty, move / margin, (margin,), jac=True, method="L-BFGS-B", options={"maxiter": 40}
        )
        move = margin * found.x
        if (reached := abs(smallest + slopes @ move).min()) > best:
            best, best_move = reached, move
        margin = reached + 0.7 * (margin - reached)
    moved = G.copy()
    moved[free] += best_move
    return moved
