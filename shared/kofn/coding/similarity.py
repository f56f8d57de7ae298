"""Orders in which similar sets are neighbours, by min-hash and greedy chaining.

A set is a row of the pattern matrix ``P``: one column of A, with a 1 for each of its nonzeros.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from kofn._types import CSR, Array

_EFFORT = 4e7  # Nonzeros visited in each search for neighbours, whatever the matrix's size.
_SET_COST = 25  # A set costs as much as this many nonzeros, because its pairs are sorted.
_NEAREST = 8
_SAMPLE_SETS, _SAMPLE_ELEMENTS = 32, 64
_MOST_ROUNDS = 64


def likeness(P: CSR, at_hand: list[Array]) -> tuple[float, float]:
    """Estimate how like a typical set is to the two best neighbours it could have, and to those it has.

    The measure is Dice's coefficient, by which a small set is not like a large one that contains it.

    Args:
        P: The sets. A sample is drawn from them in proportion to their sizes.
        at_hand: Orders of the sets. The second figure is for the best of them.
    """
    sizes, entries = np.diff(P.indptr), np.random.default_rng(0).integers(P.nnz, size=_SAMPLE_SETS)
    sample, weights = np.unique(np.searchsorted(P.indptr, entries, side="right") - 1, return_counts=True)

    def dice(others: Array) -> Array:
        shared = _shared(P, sample, others) * (others != sample)
        return np.asarray(2 * shared / (sizes[sample] + sizes[others]))

    def neighbours(order: Array) -> Array:
        places = np.empty_like(order)
        places[order] = np.arange(len(order))
        return np.asarray(order.take(places[sample] + np.array([[-1], [1]]), mode="wrap"))

    sides = [_most_similar(P, sample), *map(neighbours, at_hand)]
    found = np.array([(dice(left) + dice(right)) / 2 for left, right in sides]) * weights / _SAMPLE_SETS
    return float(found.max(axis=0).sum()), float(found[1:].sum(axis=1).max())


def _most_similar(P: CSR, sample: Array) -> Array:
    """The two sets most like each of a few, as 2 × sample. A large set is judged by some of its elements."""
    sizes = np.diff(P.indptr)
    steps = -(-sizes[sample] // _SAMPLE_ELEMENTS)
    probes = [P.indices[P.indptr[i] : P.indptr[i + 1] : step] for i, step in zip(sample, steps, strict=True)]
    elements = np.unique(np.concatenate(probes))
    holders, found = P[:, elements].T.tocsr(), []
    for own, probe, step in zip(sample, probes, steps, strict=True):
        others, hits = np.unique(holders[np.searchsorted(elements, probe)].indices, return_counts=True)
        shared = np.minimum(hits * step, sizes[others]) * (others != own)
        ranked = np.argsort(-shared / (sizes[others] + sizes[own]), kind="stable")
        found.append(others[ranked.take([0, 1], mode="clip")])
    return np.transpose(found)


def _shared(P: CSR, a: Array, b: Array) -> Array:
    """The number of elements that each set of ``a`` shares with its counterpart in ``b``."""
    sizes = np.diff(P.indptr)
    batches = np.array_split(np.arange(len(a)), 1 + int((sizes[a] + sizes[b]).sum()) // 4_000_000)
    return np.concatenate([np.diff(P[a[some]].multiply(P[b[some]]).tocsr().indptr) for some in batches])


def orders(P: CSR) -> Iterator[Array]:
    """Propose orders in which similar sets are neighbours. Which is best depends on the matrix.

    The first is lexicographic. Where it is affordable, min-hash then finds similar pairs, and the greedy
    travelling-salesman heuristic chains them by overlap and by Jaccard similarity. P has the shape
    (sets, elements), and each order is a permutation of its rows.
    """
    count, elements = P.shape
    sizes, popularity = np.diff(P.indptr), np.bincount(P.indices, minlength=elements)
    by_popular = _alphabetical(P, np.argsort(np.argsort(-popularity, kind="stable")))
    yield by_popular
    if (affordable := int(_EFFORT // (P.nnz + _SET_COST * count))) < 2:
        return
    rng = np.random.default_rng(0)
    sorts = [np.arange(count), by_popular, np.argsort(sizes, kind="stable")]
    # Under a random renaming, similar sets tend to share their least elements: min-hashing.
    sorts += [_alphabetical(P, rng.permutation(elements)) for _ in range(min(4, affordable - 3))]
    pairs = [(order[:-step], order[step:]) for step in (1, 2) for order in sorts][:affordable]
    pairs.append(_sharing_rare_elements(P, popularity))
    a, b = (np.concatenate(side).astype(np.int64) for side in zip(*pairs, strict=True))
    a, b = _affordable(a, b, sizes)
    shared = _shared(P, a, b)
    a, b, shared = a[shared > 0], b[shared > 0], shared[shared > 0]
    ties = rng.random(len(a))  # In their own order, equal pairs would be joined one in each round.
    for closeness in (shared, shared / (sizes[a] + sizes[b] - shared)):
        closest_first = np.lexsort((ties, -closeness))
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
    """Join the pairs, the earliest first, wherever that makes chains. Lay those out in ``fallback`` order.

    This is the greedy heuristic for the travelling salesman, in rounds. Each round joins every two chains
    whose earliest remaining pair is the same one.
    """
    from scipy.sparse.csgraph import breadth_first_order  # It imports scipy.linalg, which workers do without.

    count = len(fallback)
    far_end, degrees, links = np.arange(count), np.zeros(count, np.int8), []
    for _ in range(_MOST_ROUNDS):
        is_open = (degrees[a] < 2) & (degrees[b] < 2) & (far_end[a] != b)
        a, b = a[is_open], b[is_open]
        if not len(a):
            break
        ranks, earliest = np.arange(len(a)), np.full(count, len(a))
        chains = [np.minimum(end, far_end[end]) for end in (a, b)]  # Each is named by its lesser end.
        for chain in chains:
            np.minimum.at(earliest, chain, ranks)
        is_mutual = (earliest[chains[0]] == ranks) & (earliest[chains[1]] == ranks)
        links.append(joined := np.stack([a[is_mutual], b[is_mutual]]))
        degrees[joined] += 1
        ends = far_end[joined]
        far_end[ends] = ends[::-1]
    # With each chain's last set linked to the first of the next, one walk visits them all.
    firsts = fallback[(degrees[fallback] < 2) & (fallback <= far_end[fallback])]
    u, v = np.hstack([*links, np.stack([far_end[firsts[:-1]], firsts[1:]])])
    path = sp.csr_array((np.ones(len(u)), (u, v)), shape=(count, count))
    return np.asarray(breadth_first_order(path, firsts[0], directed=False, return_predecessors=False))
