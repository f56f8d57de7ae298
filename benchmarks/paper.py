"""Tables I and II of the paper, beside its published figures."""

import socket
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.common import arguments, medians, paper_matrix, plot, table, timed
from kofn._types import CSC
from kofn.coding.coefficient_search import draw, search
from kofn.coding.floating import Floating
from kofn.coding.schemes import SCHEMES
from kofn.coding.stability import worst
from kofn.pipeline.model.messages import Block
from kofn.storage import records
from kofn.storage.packed import Packed

SETTINGS = [(30, 5, 0.01), (30, 5, 0.02), (36, 8, 0.01), (36, 8, 0.02)]


class Published(NamedTuple):
    worker_ms: tuple[float, ...]
    transfer_s: tuple[float, ...]
    condition: float
    design_s: float


PAPER = {
    "polynomial": Published((61.4, 62.3, 55.7, 56.3), (0.67, 1.14, 0.52, 0.95), 1.47e13, 0),
    "orthopoly": Published((62.2, 61.7, 56.2, 56.4), (0.69, 1.17, 0.49, 0.91), 1.40e8, 0),
    "rkrp": Published((60.3, 61.1, 56.8, 57.4), (0.65, 1.11, 0.51, 0.93), 1.76e6, 81.84),
    "scs": Published((24.1, 38.3, 28.1, 41.3), (0.24, 0.37, 0.28, 0.42), 4.68e7, 1138.6),
    "class-based": Published((17.3, 28.2, 22.1, 33.7), (0.20, 0.31, 0.24, 0.35), 7.16e6, 1479.3),
    "cyclic": Published((19.5, 33.4, 26.7, 37.6), (0.23, 0.35, 0.27, 0.39), 1.06e7, 78.38),
    "min-weight": Published((16.7, 27.7, 21.8, 33.9), (0.19, 0.32, 0.24, 0.34), 8.21e6, 77.41),
}


def transfer(payload: bytes) -> float:
    """The best of five times to send ``payload`` over TCP on the loopback interface."""
    with socket.create_server(("127.0.0.1", 0)) as server, ThreadPoolExecutor(1) as pool:
        sender = socket.create_connection(server.getsockname(), timeout=60)
        with sender, server.accept()[0] as receiver:
            receiver.settimeout(60)
            buffer, times = memoryview(bytearray(payload)), []
            for _ in range(5):
                start, got = time.perf_counter(), 0
                pool.submit(sender.sendall, payload)
                while got < len(payload):
                    got += receiver.recv_into(buffer[got:])
                times.append(time.perf_counter() - start)
    return min(times)


def one_setting(A: CSC, n: int, s: int) -> dict[str, list[float]]:
    """For each scheme, the last worker's ms, MB and transfer ms. For rkrp, also the mean of all workers."""
    arithmetic, rng = Floating(), np.random.default_rng(0)
    x = rng.standard_normal((A.shape[0], 1))
    products, sizes = {}, {}
    for name, scheme, worker in [*((name, name, n - 1) for name in PAPER), ("plain", "rkrp", 0)]:
        G = draw(SCHEMES[scheme].template(n, s), rng)
        height = A.shape[1] // G.shape[1]
        mix = arithmetic.mixer([A[:, q * height : (q + 1) * height].T for q in range(G.shape[1])])
        stored = b"".join(records.pack(Block(Packed.of(mix(np.split(G, n)[worker])))))
        products[name] = partial(arithmetic.matmul, records.unpack(stored, Block, name).matrix.matrix(), x)
        sizes[name] = [len(stored) / 1e6, 1000 * transfer(stored)]
    times = medians(list(products.values()), 25)
    found = {name: [1000 * spent, *sizes[name]] for name, spent in zip(products, times, strict=True)}
    found["rkrp, mean"] = np.average([found["rkrp"], found.pop("plain")], axis=0, weights=[s, n - s]).tolist()
    return found


def table_one(quick: bool) -> dict[str, list[float]]:
    ours = [one_setting(paper_matrix(quick, density), n, s) for n, s, density in SETTINGS]
    header = ["Scheme", *(f"({n}, {s}), {1 - density:.0%} zeros" for n, s, density in SETTINGS)]

    def row(scheme: str, figure: int, published: tuple[float, ...] | None) -> list[str]:
        theirs = [f" ({value:g})" for value in published] if published else [""] * len(SETTINGS)
        return [
            scheme,
            *(f"{found[scheme][figure]:.1f}{other}" for found, other in zip(ours, theirs, strict=True)),
        ]

    times = {name: entry.worker_ms for name, entry in PAPER.items()}
    delays = {name: tuple(1000 * value for value in entry.transfer_s) for name, entry in PAPER.items()}
    table("A worker's product, ms", header, [row(name, 0, times.get(name)) for name in ours[0]])
    table("A block, MB", header, [row(name, 1, None) for name in ours[0]])
    table("A block's transfer, ms", header, [row(name, 2, delays.get(name)) for name in ours[0]])
    return ours[0]


def table_two(n: int, s: int) -> dict[str, float]:
    """The paper's way, the best of ten Gaussian draws, and kofn's search. All figures are exact."""
    rows, designed = [], {}
    for scheme, published in PAPER.items():
        template, rng = SCHEMES[scheme].template(n, s), np.random.default_rng(0)
        free = np.isnan(template)
        draws = [
            np.where(free, rng.standard_normal(free.shape), template) for _ in range(10 if free.any() else 1)
        ]
        drawn = [timed(partial(worst, G, n, s, 600)) for G in draws]
        (G, _), searching = timed(partial(search, template, n, s, np.random.default_rng(0)))
        designed[scheme] = worst(G, n, s, 600).condition
        best, spent = min(found.condition for found, _ in drawn), sum(spent for _, spent in drawn)
        rows.append(
            [
                scheme,
                f"{published.condition:.2e}",
                f"{published.design_s:g}",
                f"{best:.2e}",
                f"{spent:.2f}",
                f"{designed[scheme]:.2e}",
                f"{searching:.1f}",
            ]
        )
    header = ["Scheme", "Paper", "s", "Ours, by the paper's method", "s", "Ours, as designed", "s"]
    table(f"κ_worst at ({n}, {s}), and the seconds to find it", header, rows)
    return designed


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--plot", type=Path, help="write the figure here")
    options = parser.parse_args()
    workers, conditions = table_one(options.quick), table_two(*((12, 2) if options.quick else (30, 5)))
    if options.plot:
        places = np.arange(len(PAPER))
        with plot(options.plot, panels=2) as (left, right):
            theirs, ours = (
                [entry.worker_ms[0] for entry in PAPER.values()],
                [workers[name][0] for name in PAPER],
            )
            left.barh(places - 0.2, np.divide(theirs, theirs[-1]), 0.4, color="0.7", label="paper")
            left.barh(places + 0.2, np.divide(ours, ours[-1]), 0.4, label="kofn")
            left.set(
                yticks=places, yticklabels=list(PAPER), xlabel="the heaviest worker's time ÷ min-weight's"
            )
            right.barh(places - 0.2, [entry.condition for entry in PAPER.values()], 0.4, color="0.7")
            right.barh(places + 0.2, list(conditions.values()), 0.4)
            right.set(yticks=[], xscale="log", xlim=1, xlabel="κ_worst")
            left.legend()


if __name__ == "__main__":
    main()
