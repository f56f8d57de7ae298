"""Making the shares of a hedged matrix follow the workers' measured speeds."""

from collections.abc import Collection, Sequence
from itertools import pairwise
from statistics import median

from msgspec.structs import replace

from kofn.pipeline.model.history import REMEMBERED, WorkerHistory
from kofn.pipeline.model.placement import Placement
from kofn.pipeline.schedule.hedging import JITTER
from kofn.pipeline.schedule.scheduler import Asked

_LEAST_GAIN = 0.07  # Of a product's time.
_MOST_CHANCE = 0.5  # A larger gain counts however noisy the workers are.
_LEAST_PIECES = 2  # In a share, so that a slow worker can show that it has recovered.


def rebalanced(
    history: WorkerHistory, placed: Placement, first: Collection[Asked], now: float
) -> WorkerHistory:
    """Record the workers' speeds in one product, and change the shares if that pays.

    It does once other shares would have been better in each of the last few products, and the time lost so
    far is what loading them takes. That is the usual rule of the ski-rental problem.

    Args:
        history: What was known before the product.
        placed: The shares that it had.
        first: Its first round of orders.
        now: When it ended.
    """
    if (n := len(placed.cuts) - 1) == 1:
        return history
    seconds = {o.worker: (o.busy - o.loading) / o.size for o in first if o.state == "answered" and o.size}
    if not (seconds and (typical := median(seconds.values())) > 0):
        return history
    # A late worker is slower than the product was. If twice that is too little, it will be late again.
    late = (o for o in first if o.state == "waiting" and o.size and o.worker not in history.asleep)
    seconds |= {o.worker: 2 * (now - o.sent) / o.size for o in late}
    known = history.speeds if len(history.speeds) == n else [1.0] * n
    latest = tuple(max(seconds[i] / typical, 1e-3) if i in seconds else 1 / known[i] for i in range(n))
    recent = (*(rates for rates in history.rates if len(rates) == n), latest)[-REMEMBERED:]
    unchanged = replace(history, rates=recent, regret=0.0)
    if len(recent) < REMEMBERED:
        return unchanged

    rates = list(map(min, *recent))  # Noise only ever makes a worker slower.
    # Where workers wait for cores, it matters little who does which piece.
    crowded = 2 * sum(order.cpu for order in first) / history.cores / typical if history.cores else 0.0
    current, total = _longest(placed, rates), sum(1 / rate for rate in rates)
    spread = median(max(own) / min(own) - 1 for own in zip(*recent, strict=True))
    # A gain within what a typical worker varies by may be chance.
    least = max(_LEAST_GAIN, min(_MOST_CHANCE, spread))
    if not _pays(current, max(crowded, n / total), typical, least):
        return unchanged
    speeds = tuple(max(n / (rate * total), min(0.5, _LEAST_PIECES * n / len(placed.sizes))) for rate in rates)
    better = placed.following(speeds)
    if not _pays(current, best := max(crowded, _longest(better, rates)), typical, least):
        return unchanged
    regret = history.regret + (current - best) * typical
    if regret < history.loading(placed.share_bytes) * _most_loaded(placed, better):
        return replace(unchanged, regret=regret)
    kept = frozenset(i for i in history.warm if i < n and placed.share(i) == better.share(i))
    return replace(
        history, speeds=speeds, rates=(), regret=0.0, warm=kept, absent=history.absent - set(seconds)
    )


def _longest(placed: Placement, rates: Sequence[float]) -> float:
    """The time of the slowest share, where the median worker takes 1 for an even one."""
    return max(
        sum(placed.sizes[a:b]) * rate for (a, b), rate in zip(pairwise(placed.cuts), rates, strict=True)
    )


def _pays(current: float, best: float, typical: float, least: float) -> bool:
    return current - best >= least * current and (current - best) * typical >= JITTER


def _most_loaded(before: Placement, after: Placement) -> float:
    """The largest share that changes. Its worker may have to load all of it."""
    shares = zip(pairwise(after.cuts), pairwise(before.cuts), strict=True)
    return max((sum(after.sizes[slice(*own)]) for own, old in shares if own != old), default=0.0)
