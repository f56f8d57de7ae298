"""What a worker learns of a matrix of ratings from the vectors that it is sent during ``svds(k=10)``.

The solver sends each vector v, and then Av. From those pairs follows A on the span of the v, and so its model
of rank 10. The attacker is also told each vector's power of two, which a real one would have to guess.
"""

from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import svds

import kofn
from benchmarks.common import arguments, table
from kofn._types import Array
from kofn.coding.exact import Exact
from kofn.pipeline.model.job import Job
from kofn.pipeline.model.messages import x_of

RANK = 10


def ratings(users: int, films: int) -> Array:
    """Ratings from 1 to 5 that follow a few tastes, of which each user has given a tenth."""
    rng = np.random.default_rng(0)
    liking = rng.standard_normal((users, RANK)) @ rng.standard_normal((RANK, films)) / np.sqrt(RANK)
    return np.asarray(np.clip(np.rint(3 + liking), 1, 5) * (rng.random((users, films)) < 0.1))


def overheard(A: Array, **settings: Any) -> list[Array]:
    """Run the solver, and give the single vectors that worker 0 was sent, read as fixed-point numbers."""
    heard = []
    with kofn.local() as cluster:
        M, connect = cluster.encode(A, product="both", **settings), cluster._backend.connect
        arithmetic = Exact(M.code.primes)

        def listen(job: Job, x: Array, *others: Any) -> Any:
            if len(job.exponents) == 1:
                digits = x_of(0 if M.code.parties else None, x)[:, :, None]
                rows = np.zeros(len(digits), int)
                heard.append(
                    arithmetic.residues.join(digits, rows, job.exponents, arithmetic.digit_bits)[:, 0]
                )
            return connect(job, x, *others)

        with mock.patch.object(cluster._backend, "connect", listen):
            svds(M, RANK, rng=0)
    return heard


def model(A: Array) -> Array:
    U, values, V = np.linalg.svd(A, full_matrices=False)
    return np.asarray(U[:, :RANK] * values[:RANK] @ V[:RANK])


def judged(heard: list[Array], A: Array) -> list[str]:
    """Rebuild the model from pairs of vectors. Gives its correlation with the true one, and its error."""
    vectors, images = np.transpose(heard[::2]), np.transpose(heard[1::2])
    rebuilt, true = model(images @ np.linalg.pinv(vectors, rcond=1e-10)), model(A)
    correlation = (rebuilt * true).sum() / np.linalg.norm(rebuilt) / np.linalg.norm(true)
    best = rebuilt * (rebuilt * true).sum() / np.square(rebuilt).sum()
    return [f"{correlation:.3f}", f"{np.linalg.norm(best - true) / np.linalg.norm(true):.1e}"]


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--ratings", type=Path, help="a matrix of your own, such as MovieLens' ratings")
    options = parser.parse_args()
    A = ratings(40, 30) if options.quick else ratings(1700, 950)
    A = sp.csr_array(kofn.read_matrix(options.ratings)).toarray() if options.ratings else A
    A = A if A.shape[0] >= A.shape[1] else A.T  # The solver then begins with Av.
    few = {"workers": 3, "stragglers": 0} if options.quick else {}
    hidden, rng = overheard(A, hide="all", **few), np.random.default_rng(0)
    attacks = {
        "`privacy=1`": overheard(A, privacy=1, **few),
        '`hide="all"`': hidden,
        "Chance: random vectors": [rng.uniform(-1, 1, len(vector)) for vector in hidden],
    }
    rows = [[name, len(heard), *judged(heard, A)] for name, heard in attacks.items()]
    header = ["The worker's view", "Vectors", "Correlation with the true model", "Error at the best scale"]
    table(f"Rebuilding the model of rank {RANK} of {A.shape[0]:,} × {A.shape[1]:,} ratings", header, rows)


if __name__ == "__main__":
    main()
