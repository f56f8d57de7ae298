"""Fit a sparse linear model with scipy's LSQR, while kofn's workers do the products."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsqr

import kofn

rng = np.random.default_rng(0)
A = sp.random_array((5000, 300), density=0.02, rng=rng)
truth = rng.standard_normal(300)
b = A @ truth + 0.001 * rng.standard_normal(5000)

with kofn.local() as cluster:  # or kofn.aws("Kofn")
    M = cluster.encode(A, product="both")
    fit, _, iterations, *_ = lsqr(M, b, atol=1e-10, btol=1e-10)

print(f"{iterations} iterations; the largest error of a coefficient is {abs(fit - truth).max():.1e}")
