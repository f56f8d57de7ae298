"""Orders in which similar sets are neighbours, by min-hash and greedy chaining.

A set is a row of the pattern matrix ``P``: one column of A, with a 1 for each of its nonzeros.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from kofn._types import CSR, Array

_EFFORT = 4e7  # Nonzeros visited in each search for neighbours, whatever the matrix's size.
_SET_COST = 25  # A set costs as much as this many nonzeros, because linking is a Python loop.
_NEAREST = 8


def likeness(P: CSR) -> float:
    """The share of a typical set that the most similar other set covers, from a sample."""
    sample = np.searchsorted(P.indptr, np.linspace(0, P.nnz - 1, 16).astype(int), side="right") - 1
    # As many at a time as keeps their dense form within the size of P.
    groups = np.array_split(sample, min(len(sample), 1 + len(sample) * P.shape[1] // P.nnz))
    most_shared = np.concatenate([_most_shared(P, group) for group in groups])
    return float(np.mean(most_shared / np.diff(P.indptr)[sample]))


def _most_shared(P: CSR, chosen: Array) -> Array:
    shared = P @ P[chosen].toarray().T
    shared[chosen, np.arange(len(chosen))] = 0
    return np.asarray(shared.max(axis=0))


def orders(P: CSR) -> Iterator[Array]:
    """Propose orders in which similar sets are neighbours. Which is best depends on the matrix.

    The first two are the natural order and a lexicographic one. Where it is affordable, min-hash then finds
    similar pairs, and the greedy travelling-salesman heuristic chains them by overlap and by Jaccard
    similarity. P has the shape (sets, elements), and each order is a permutation of its rows.
    """
    count, elements = P.shape
    sizes, popularity = np.diff(P.indptr), np.bincount(P.indices, minlength=elements)
    natural = np.arange(count)
    by_popular = _alphabetical(P, np.argsort(np.argsort(-popularity, kind="stable")))
    yield natural
    yield by_popular
    if (affordable := int(_EFFORT // (P.nnz + _SET_COST * count))) < 2:
        return
    rng = np.random.default_rng(0)
    sorts = [natural, by_popular, np.argsort(sizes, kind="stable")]
    # Under a random renaming, similar sets tend to share their least elements: min-hashing.
    sorts += [_alphabetical(P, rng.permutation(elements)) for _ in range(min(4, affordable - 3))]
    pairs = [(order[:-step], order[step:]) for step in (1, 2) for order in sorts][:affordable]
    pairs.append(_sharing_rare_elements(P, popularity))
    a, b = (np.concatenate(side).astype(np.int64) for side in zip(*pairs, strict=True))
    a, b = _affordable(a, b, sizes)
    batches = np.array_split(np.arange(len(a)), 1 + int((sizes[a] + sizes[b]).sum()) // 4_000_000)
    shared = np.concatenate([np.diff(P[a[some]].multiply(P[b[some]]).tocsr().indptr) for some in batches])
    a, b, shared = a[shared > 0], b[shared > 0], shared[shared > 0]
    for closeness in (shared, shared / (sizes[a] + sizes[b] - shared)):
        closest_first = np.argsort(-closeness, kind="stable")
        yield _chained(a[closest_first], b[closest_first], by_popular)


def _affordable(a: Array, b: Array, sizes: Array) -> tuple[Array, Array]:
    """Each pair once, and only the cheapest to compare: a graph's hub may be paired with every other set."""
    numbered = np.sort(np.minimum(a, b) * len(sizes) + np.maximum(a, b))
    a, b = np.divmod(numbered[np.diff(numbered, prepend=-1) > 0], len(sizes))
    costs = sizes[a].astype(np.int64) + sizes[b]
    cheap_first = np.argsort(costs, kind="stable")
    kept = np.sort(cheap_first[np.cumsum(costs[cheap_first]) <= 3 * _EFFORT])
    return a[kept], b[kept]


def _alphabetical(P: CSR, renaming: Array) -> Array:
    """The sets in the order of their four least elements, once these are renamed."""
    renamed = sp.csr_array((P.data, renaming[P.indices], P.indptr), shape=P.shape).sorted_indices()
    starts, sizes = renamed.indptr[:-1], np.diff(renamed.indptr)
    letters = [
        np.where(sizes > j, renamed.indices.take(starts + j, mode="clip"), P.shape[1]) for j in range(4)
    ]
    return np.asarray(np.lexsort(letters[::-1]))


def _sharing_rare_elements(P: CSR, popularity: Array) -> tuple[Array, Array]:
    """Each set with those that share most with it, ignoring the elements that too many sets have."""
    rare_first = np.argsort(popularity, kind="stable")
    rare = rare_first[np.cumsum(np.square(popularity[rare_first], dtype=float)) <= _EFFORT / 10]
    reduced = P[:, rare]
    shared = sp.triu(reduced @ reduced.T, k=1, format="coo")
    a, b = np.r_[shared.row, shared.col], np.r_[shared.col, shared.row]
    ranked = np.lexsort((-np.tile(shared.data, 2), a))
    a, b = a[ranked], b[ranked]
    nearest = np.arange(len(a)) - np.searchsorted(a, a) < max(1, min(_NEAREST, 400_000 // P.shape[0]))
    return a[nearest], b[nearest]


def _chained(a: Array, b: Array, fallback: Array) -> Array:
    """Join the pairs in turn wherever that makes chains, and lay the chains out in ``fallback`` order.

    This is the greedy heuristic for the travelling salesman.
    """
    links: list[list[int]] = [[] for _ in fallback]
    far_end = list(range(len(fallback)))
    for u, v in zip(a.tolist(), b.tolist(), strict=True):
        if len(links[u]) < 2 and len(links[v]) < 2 and far_end[u] != v:
            links[u].append(v)
            links[v].append(u)
            first, last = far_end[u], far_end[v]
            far_end[first], far_end[last] = last, first
    order: dict[int, None] = {}
    for start in fallback.tolist():
        ahead = [start] if len(links[start]) < 2 and start not in order else []
        while ahead:
            order[here := ahead[0]] = None
            ahead = [link for link in links[here] if link not in order]
    return np.array(list(order))
