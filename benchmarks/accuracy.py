"""On real matrices: the error after the worst losses, and the smallest lie that is sure to be caught."""

import numpy as np

import kofn
from benchmarks.common import add_matrices, arguments, real_matrices, table
from kofn.coding.erasures import Losses
from tests.support import error


def worst_losses(code: kofn.Code) -> list[int]:
    losses = Losses(code.generator)
    suspects = losses.suspects(5000)
    return [int(worker) for worker in suspects[losses.conditions(suspects).argmax()]]


def sure_to_catch(M: kofn.CodedMatrix) -> float:
    """Rounding may use up the slack that the check allows, and a Freivalds vector's entry may be 1/2."""
    slack = sum(stripe.slack for stripe in M._manifest.stripes)
    return 4 * slack


def main() -> None:
    parser = arguments(__doc__)
    add_matrices(parser)
    rows = []
    for name, A in real_matrices(parser.parse_args()):
        x, figures = np.random.default_rng(0).standard_normal(A.shape[0]), []
        with kofn.local() as cluster:
            for n, s in ((12, 3), (30, 5)):
                M = cluster.encode(A, n, s)
                run = M.multiply(x, fail=worst_losses(M.code))
                figures.append(error(run.y, A, x))
            hedged = cluster.encode(A, scheme="hedged")
            exact = cluster.multiply(A, x, exact=True)
        figures += [run.error_estimate, error(exact.y, A, x), sure_to_catch(M), sure_to_catch(hedged)]
        rows.append([name, *(f"{figure:.0e}" for figure in figures)])
    header = ["Matrix", "Error at (12, 3)", "At (30, 5)", "Its estimate", "Exact mode", "Smallest lie caught"]
    header.append("When hedged")
    table("Accuracy", header, rows)


if __name__ == "__main__":
    main()
