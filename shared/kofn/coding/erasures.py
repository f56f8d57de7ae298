"""Bounds on a generator's condition number after a loss of workers, without factoring what is left.

Let N be an orthonormal basis of G's left null space, P the transpose of G's pseudo-inverse, E the
lost rows and S the others. With Z = N[E]⁻¹ P[E], the Woodbury identity gives

    (G[S]ᴴ G[S])⁻¹ = (Gᴴ G)⁻¹ + Zᴴ Z,

so a solve of the size of E tells the smallest singular value of G[S].
"""

from collections.abc import Iterator
from itertools import combinations, islice

import numpy as np

from kofn._types import Array
from kofn.coding import minors


class Losses:
    """The SVD of a generator G, from which many sets of losses are evaluated at once.

    G has the shape (n · tasks, blocks), with ``tasks`` consecutive rows for each worker. The methods take
    ``lost`` of shape (sets, s), with the numbers of the lost workers in each row.
    """

    def __init__(self, G: Array, tasks: int = 1) -> None:
        self.G, self.tasks = G, tasks
        k = G.shape[1]
        self.U, self.sigma, self.Vh = np.linalg.svd(G)
        self.N = self.U[:, k:]
        self.P = (self.U[:, :k] / np.maximum(self.sigma, 1e-100 * self.sigma[0])) @ self.Vh

    def rows(self, lost: Array) -> Array:
        rows: Array = self.tasks * lost[:, :, None].astype(int) + np.arange(self.tasks)
        return rows.reshape(len(lost), -1)

    def conditions(self, lost: Array) -> Array:
        """κ(G[S]) itself, by an SVD each."""
        kept = np.ones((len(lost), len(self.G)), bool)
        np.put_along_axis(kept, self.rows(lost), False, axis=1)
        return np.asarray(np.linalg.cond(self.G[np.nonzero(kept)[1].reshape(len(lost), -1)]))

    def corrections(self, lost: Array) -> Array:
        """Compute the Woodbury correction Z = N[E]⁻¹ P[E] for each set."""
        rows = self.rows(lost)
        return np.asarray(_inverses(self.N[rows]) @ self.P[rows])

    def bounds(self, lost: Array) -> Array:
        """Upper bounds on κ(G[S]), close to it where it is large."""
        step = max(1, (1 << 19) // self.P[: self.N.shape[1]].size)
        squares = [
            np.square(abs(self.corrections(lost[start : start + step]))).sum(axis=(1, 2))
            for start in range(0, len(lost), step)
        ]
        return np.asarray(self.sigma[0] * np.sqrt(np.concatenate([[], *squares]) + self.sigma[-1] ** -2.0))

    def scores(self) -> Iterator[minors.Tile]:
        """For every set at once, where ``tasks`` is 1, a rough lower bound on 1 / κ(G[S]).

        κ(G[S]) ≤ κ(G) / σ_min(N[E]), and σ_min is the determinant over the other singular values,
        whose product is at most what the mean of their squares allows.
        """
        others = max(self.N.shape[1] - 1, 1)
        squares = np.square(abs(self.N)).sum(axis=1) / others + 1e-100
        for upper, lower, determinants in minors.tiles(self.N):
            mean = np.add.outer(squares[upper].sum(axis=1), squares[lower].sum(axis=1))
            product = np.sqrt(mean) ** (self.N.shape[1] - 1)
            yield minors.Tile(upper, lower, abs(determinants) * (self.sigma[-1] / self.sigma[0]) / product)

    def suspects(self, count: int) -> Array:
        """The ``count`` sets of the lowest scores."""
        lost, scores, limit = np.zeros((0, self.N.shape[1]), np.int16), np.zeros(0), np.inf
        for tile in self.scores():
            more, low = below(tile, limit, count)
            lost, scores = np.concatenate([lost, more]), np.concatenate([scores, low])
            if len(scores) > count:
                lowest = np.argpartition(scores, count)[:count]
                lost, scores, limit = lost[lowest], scores[lowest], scores[lowest].max()
        return lost

    def worst_swaps(self, lost: Array) -> Array:
        """Each set after the exchange of one worker that shrinks det N[E] most, by Cramer's rule."""
        each, changed = np.arange(len(lost)), lost.copy()
        factors = abs(self.N @ _inverses(self.N[lost]))
        factors[each[:, None], lost] = np.inf
        newcomers, places = np.divmod(factors.reshape(-1, self.N.size).argmin(axis=1), lost.shape[1])
        changed[each, places] = newcomers
        return changed

    def slopes(self, lost: Array) -> tuple[Array, Array, Array]:
        """About σ_min(G[S]) for each set, and the vectors u and v whose outer product is its gradient."""
        Z = self.corrections(lost)
        v = Z[np.arange(len(Z)), np.einsum("eij,eij->ei", Z, Z).argmax(axis=1)]
        v = ((Z @ v[:, :, None]).mT @ Z)[:, 0]
        v /= np.linalg.norm(v, axis=1, keepdims=True)
        u = v @ self.P.T - (Z @ v[:, :, None])[:, :, 0] @ self.N.T
        smallest = 1 / np.linalg.norm(u, axis=1)
        return smallest, u * smallest[:, None], v


def _inverses(squares: Array) -> Array:
    """The inverse of each matrix, whose norm is at most 1. A singular one gets a huge inverse."""
    try:
        return np.asarray(np.linalg.inv(squares + 1e-18 * np.eye(squares.shape[-1])))
    except np.linalg.LinAlgError:
        U, sigma, Vh = np.linalg.svd(squares)
        return np.asarray((Vh.mT.conj() / np.maximum(sigma, 1e-18)[:, None]) @ U.mT.conj())


def bound_seconds(G: Array, lost_rows: int) -> float:
    """A model of what ``Losses.bounds`` takes for one set."""
    return 1e-6 + 5e-9 * lost_rows * (lost_rows + int(G.shape[1]))


def below(tile: minors.Tile, limit: float, most: int | None = None) -> tuple[Array, Array]:
    """A tile's sets with values up to ``limit``, or the ``most`` lowest of them, and those values."""
    values = tile.values.ravel()
    chosen = np.flatnonzero(values <= limit)
    if most is not None and len(chosen) > most:
        chosen = chosen[np.argpartition(values[chosen], most)[:most]]
    a, b = np.divmod(chosen, len(tile.lower))
    return np.hstack([tile.upper[a], tile.lower[b]]), values[chosen]


def all_sets(n: int, s: int) -> Iterator[Array]:
    """Yield every set of s of the n workers, in batches of shape (sets, s)."""
    every = combinations(range(n), s)
    while batch := list(islice(every, 20_000)):
        yield np.array(batch)


def random_sets(rng: np.random.Generator, count: int, n: int, s: int) -> Array:
    return np.argpartition(rng.random((count, n)), s - 1, axis=1)[:, :s]


def neighbouring_sets(n: int, s: int) -> Array:
    """Runs of s consecutive workers. They share their blocks, so these losses are often the worst."""
    return (np.arange(n)[:, None] + np.arange(s)) % n


def swapped(rng: np.random.Generator, lost: Array, count: int, n: int) -> Array:
    """Up to ``count`` sets that each differ in one worker from one of ``lost``."""
    changed, newcomers = lost[rng.integers(len(lost), size=count)], rng.integers(n, size=count)
    fresh = (changed != newcomers[:, None]).all(axis=1)
    changed[np.arange(count), rng.integers(lost.shape[1], size=count)] = newcomers
    return np.asarray(changed[fresh])
