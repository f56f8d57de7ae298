"""κ_worst of designed codes, and the time to find it, against brute force in the same run."""

import os
import tempfile
import warnings
from functools import partial
from itertools import combinations

import numpy as np

import kofn
from benchmarks.common import arguments, medians, table, timed
from kofn._types import Array


def brute_force(G: Array) -> float:
    """Batched ``np.linalg.cond`` over all sets."""
    kept = np.array(list(combinations(range(len(G)), G.shape[1])))
    return max(float(np.linalg.cond(G[some]).max()) for some in np.array_split(kept, 1 + len(kept) // 2000))


def main() -> None:
    quick = arguments(__doc__).parse_args().quick
    warnings.simplefilter("ignore", kofn.KofnWarning)
    n, s = (16, 3) if quick else (30, 5)
    with tempfile.TemporaryDirectory() as os.environ["KOFN_CACHE"]:
        _, default = timed(partial(kofn.Code.design, 12, 3))
        designs = [timed(partial(kofn.Code.design, n, s, seed=seed)) for seed in range(2 if quick else 10)]
        larger = [timed(partial(kofn.Code.design, *size)) for size in ([] if quick else [(36, 8), (100, 10)])]
    G = designs[0][0].generator
    truth, brute = timed(partial(brute_force, G))
    np.testing.assert_allclose(kofn.worst_condition(G), truth, rtol=1e-6)
    (exact,) = medians([partial(kofn.worst_condition, G)], 9)
    conditions, slowest = [code.condition for code, _ in designs], max(spent for _, spent in designs)
    rows = [
        [
            f"κ_worst for seeds 0 to {len(designs) - 1}",
            f"{min(conditions):.1e} to {max(conditions):.1e}",
            "≤ 5e5",
        ],
        [
            "One exact κ_worst ÷ brute force",
            f"1/{brute / exact:.0f} ({1000 * exact:.1f} ms ÷ {brute:.1f} s)",
            "≤ 1/100",
        ],
        ["The slowest whole design ÷ brute force", f"{slowest / brute:.2f} ({slowest:.1f} s)", "≤ 2"],
        ["The default (12, 3) design, imports included", f"{default:.2f} s", "well under 1 s"],
        *(
            [
                f"κ_worst at ({code.workers}, {code.stragglers})",
                f"{code.stability}, designed in {spent:.1f} s",
                "",
            ]
            for code, spent in larger
        ),
    ]
    table(f"The min-weight code at ({n}, {s})", ["Measure", "Figure", "Target"], rows)


if __name__ == "__main__":
    main()
