"""The paper's figure of a worker's time against the masks' density μ, with the leak beside it."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.common import arguments, medians, paper_matrix, plot, table
from kofn._surroundings import SYSTEM_ENTROPY
from kofn._types import CSC
from kofn.coding import masks
from kofn.coding.exact import Exact
from kofn.coding.floating import Floating
from kofn.pipeline.model.code import design, share
from kofn.pipeline.model.settings import Settings
from kofn.storage.packed import Packed

DENSITIES = (0, 0.02, 0.05, 0.1, 0.2, 0.4, 0.6, 0.8, 1)
PAPER_MS = {
    (30, 5): (16.7, 37.1, 44.7, 50.4, 54.6, 57.3, 61.1, 61.5, 61.3),
    (36, 8): (21.8, 40.1, 44.8, 48.2, 51.7, 54.3, 55.1, 55.7, 55.8),
}


def one_worker(A: CSC, settings: Settings) -> tuple[list[Callable[[], object]], float, int]:
    """Worker 0's exact product and a float one on the same block; the leak in bits; the block's bytes."""
    code = design(settings)
    arithmetic, height = Exact(code.primes), A.shape[1] // code.blocks
    parts = [arithmetic.scale_block(A[:, q * height : (q + 1) * height].T)[0] for q in range(code.blocks)]
    noise = masks.draw(
        code.masks, (height, A.shape[0]), settings.privacy, arithmetic.residues, SYSTEM_ENTROPY
    )
    block = Packed.of(arithmetic.mixer([*parts, *noise])(code._coefficients(0)))
    x = np.random.default_rng(0).standard_normal((A.shape[0], 1))
    exact = partial(arithmetic.residues.matmul, block.matrix(), arithmetic.scale_vectors(x).x)
    values, *places = block.arrays
    doubles = Packed(block.shape, block.layout, [np.ones(values.shape), *places])
    floating = partial(Floating().matmul, doubles.matrix(), x)
    leak = masks.leak_bits(share(code) * A.nnz, settings.privacy, arithmetic.field_bits)
    return [exact, floating], leak, block.nbytes


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--plot", type=Path, help="write the figure here")
    options = parser.parse_args()
    A = paper_matrix(options.quick)
    curves = {}
    for (n, s), published in PAPER_MS.items():
        rows, points = [], []
        for density, theirs in zip(DENSITIES, published, strict=True):
            # As in the paper, k stays the same, so that a mask takes the place of one straggler.
            settings = Settings.of(workers=n, stragglers=s - (density > 0), exact=True, privacy=density)
            products, leak, size = one_worker(A, settings)
            ours, plain = medians(products, 9)
            points.append((1000 * ours, leak / 8e6))
            rows.append(
                [
                    density,
                    f"{1000 * ours:.1f}",
                    f"{ours / plain:.1f}",
                    theirs,
                    f"{size / 1e6:.0f}",
                    f"{leak / 8e6:.1f}",
                ]
            )
        header = ["μ", "Exact product, ms", "÷ float", "Paper, ms", "Block, MB", "Leak, MB"]
        table(f"n = {n}, k = {n - s}", header, rows)
        curves[n, s] = np.array(points)
    if options.plot:
        with plot(options.plot) as (axes,):
            leaks = axes.twinx()
            for ((n, s), curve), colour in zip(curves.items(), ("C0", "C1"), strict=True):
                axes.plot(DENSITIES, curve[:, 0], "o-", color=colour, label=f"time, n = {n}")
                axes.plot(DENSITIES, PAPER_MS[n, s], "x:", color=colour, label=f"the paper's time, n = {n}")
                leaks.plot(DENSITIES, curve[:, 1], "--", color=colour, label=f"leak, n = {n}")
            axes.set(xlabel="density of the mask, μ", ylabel="one worker's product, ms", ylim=0)
            leaks.set(ylabel="estimated leak to one worker, MB", ylim=0)
            axes.figure.legend(loc="outside upper center", ncols=3, frameon=False)


if __name__ == "__main__":
    main()
