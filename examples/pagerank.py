"""Rank the pages of a random web by power iteration, with one coded product in each step."""

import numpy as np
import scipy.sparse as sp

import kofn

PAGES, DAMPING = 2000, 0.85

rng = np.random.default_rng(0)
sources, targets = rng.integers(PAGES, size=8 * PAGES), (rng.zipf(1.3, 8 * PAGES) - 1) % PAGES
links = sp.csr_array((np.ones(len(sources)), (sources, targets)), shape=(PAGES, PAGES))
steps = sp.diags_array(1 / np.maximum(links.sum(axis=1), 1)) @ links

with kofn.local() as cluster:  # or kofn.aws("Kofn")
    M = cluster.encode(steps)
    rank = np.full(PAGES, 1 / PAGES)
    for _ in range(200):
        followed = DAMPING * (M.T @ rank)
        previous, rank = rank, followed + (1 - followed.sum()) / PAGES
        if abs(rank - previous).sum() < 1e-10:
            break

print("the top pages are", np.argsort(-rank)[:5])
