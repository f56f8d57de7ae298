"""A PCA drawn as one self-contained HTML page."""

import math
from collections.abc import Callable
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from kofn import PrincipalComponents
from kofn.cli import show
from kofn.cli.html import add, add_table, begin, box, figure, round_step, text_of

_WIDTH, _HEIGHT, _LEFT, _BOTTOM, _MARGIN = 460, 320, 64, 40, 14
_POINTS = 4000

_Scale = Callable[[float], float]


def page(p: PrincipalComponents, heading: str, facts: show.Rows) -> str:
    """The explained variance, the scores on the first components, and their heaviest columns."""
    root, body = begin("kofn pca", heading)
    figures, shares = add(body, "div", kind="plots"), 100 * p.explained_variance_ratio
    svg = figure(figures, "Explained variance", f"{shares.sum():.1f}% in all.", _WIDTH, _HEIGHT)
    across, up = (0.4, max(len(shares), 3) + 0.6), (0, 1.05 * shares.max())
    x, y = _axes(svg, across, up, "component", "% of the variance")
    for number, share in enumerate(shares.tolist(), 1):
        bar = box(svg, "used", x(number - 0.4), y(share), x(0.8) - x(0), y(0) - y(share))
        add(bar, "title", f"PC{number}: {share:.2f}%")

    scores = p.sample_scores(_POINTS, 6).real
    caption = f"{len(scores):,} of the {p.rows:,} rows, evenly spaced."
    for first in range(0, scores.shape[1] - 1, 2):
        names = [f"PC{number + 1} ({shares[number]:.1f}%)" for number in (first, first + 1)]
        svg = figure(figures, f"Scores on PC{first + 1} and PC{first + 2}", caption, _WIDTH, _HEIGHT)
        x, y = _axes(svg, _span(scores[:, first]), _span(scores[:, first + 1]), *names)
        dots = "".join(f"M{x(a):.1f} {y(b):.1f}h0" for a, b in scores[:, first : first + 2].tolist())
        add(svg, "path", kind="dots", d=dots)

    labels, heaviest = p.column_labels, []
    for number, weights in enumerate(p.components[:6].real, 1):
        columns = np.argsort(-abs(weights), kind="stable")[:8]
        named = (f"{j if labels is None else labels[j]} ({weights[j]:+.2f})" for j in columns if weights[j])
        heaviest.append((f"PC{number}", ", ".join(named)))
    for title, rows in (("Heaviest columns", heaviest), ("Summary", facts)):
        add(body, "h2", title)
        add_table(body, rows)
    return text_of(root)


def _span(values: NDArray[np.float64]) -> tuple[float, float]:
    room = 0.04 * float(np.ptp(values)) + 1e-9 * float(abs(values).max())
    return float(values.min()) - room, float(values.max()) + room


def _axes(
    svg: Element, across: tuple[float, float], up: tuple[float, float], x_name: str, y_name: str
) -> tuple[_Scale, _Scale]:
    """Draw a grid for these ranges, and give the functions that place a value on each axis."""
    (left, right), (low, high) = ((a, b if b > a else a + 1) for a, b in (across, up))
    bottom = _HEIGHT - _BOTTOM

    def x(value: float) -> float:
        return _LEFT + (_WIDTH - _LEFT - _MARGIN) * (value - left) / (right - left)

    def y(value: float) -> float:
        return bottom - (bottom - _MARGIN) * (value - low) / (high - low)

    for tick in _ticks(left, right):
        add(svg, "line", kind="grid", x1=x(tick), x2=x(tick), y1=_MARGIN, y2=bottom)
        add(svg, "text", f"{tick:.4g}", "middle", x=x(tick), y=bottom + 16)
    for tick in _ticks(low, high):
        add(svg, "line", kind="grid", x1=_LEFT, x2=_WIDTH - _MARGIN, y1=y(tick), y2=y(tick))
        add(svg, "text", f"{tick:.4g}", "end", x=_LEFT - 6, y=y(tick) + 4)
    add(svg, "text", x_name, "middle", x=x((left + right) / 2), y=_HEIGHT - 5)
    add(svg, "text", y_name, "middle", transform=f"translate(12 {y((low + high) / 2):.0f}) rotate(-90)")
    return x, y


def _ticks(low: float, high: float) -> list[float]:
    step = round_step(high - low)
    return [step * i for i in range(math.ceil(low / step), math.floor(high / step) + 1)]
