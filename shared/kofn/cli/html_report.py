"""A run's report as one self-contained HTML page."""

from collections.abc import Iterable
from xml.etree.ElementTree import Element

from kofn import Report
from kofn.cli import show
from kofn.cli.html import add, add_table, begin, box, figure, round_step, text_of

_WIDTH, _TOP = 640, 26
_LETTER = 7.5  # The most that letters of the page take on average, in any usual font.
_LEGEND = {
    "used": "used",
    "unused": "answered",
    "late": "late",
    "dead": "dead",
    "wrong": "wrong",
    "pale used": "queueing and start-up",
    "copies": "covering for others",
}


def page(report: Report) -> str:
    root, body = begin(f"kofn run {report.id}", show.run_heading(report))
    if report.workers and report.state != "running":
        figures = add(body, "div", kind="figures")
        _timeline(figures, report)
        _pattern(figures, report)
    if report.stages:
        _stages(body, report.stages)
    add_table(body, show.run_facts(report))
    return text_of(root)


def _room(labels: Iterable[str]) -> float:
    """The width that the longest label needs, with a gap beside it."""
    return 12 + _LETTER * max(map(len, labels))


def _pitch(report: Report) -> int:
    return 22 if len(report.workers) <= 16 else 14


def _timeline(parent: Element, report: Report) -> None:
    pitch, workers = _pitch(report), report.workers
    bottom = _TOP + pitch * len(workers)
    caption = "From the dispatch to each answer, by the worker's clock."
    if report.covers:
        caption += " Covering is for the workers named beside it."
    keys = _legend(report)
    svg = figure(parent, "Workers", caption, _WIDTH, bottom + 48 + keys[-1][2])
    for kind, left, down in keys:
        key = add(svg, "g", kind="key")
        box(key, kind, left, bottom + 30 + down, 12, 12)
        add(key, "text", _LEGEND[kind], x=left + 17, y=bottom + 40 + down)
    names = [
        f"{show.KINDS[entry.kind]} {entry.worker}" if entry.kind else str(entry.worker) for entry in workers
    ]
    outcomes = [_outcome(report, entry.worker) for entry in workers]
    before, after = _room(names), _room(outcomes)
    finishes = [entry.finished or 0 for entry in workers] + [cover.finished or 0 for cover in report.covers]
    end = 1.12 * max(1e-4, report.stages.get("work", 0), *finishes)

    def x(seconds: float) -> float:
        return before + (_WIDTH - before - after) * min(max(seconds / end, 0.0), 1.0)

    for seconds, label in _ticks(end):
        at = x(seconds)
        add(svg, "line", kind="grid", x1=at, x2=at, y1=_TOP, y2=bottom)
        add(svg, "text", label, "middle tick", x=at, y=bottom + 16)
    for entry, name, outcome in zip(workers, names, outcomes, strict=True):
        top, stop = _TOP + pitch * entry.worker, end if entry.finished is None else entry.finished
        row = add(svg, "g", kind=f"worker {entry.state}")
        add(row, "title", f"worker {entry.worker}: {entry.cause or entry.state}")
        add(row, "text", name, "end", x=before - 8, y=top + pitch / 2 + 4)
        for kind, start in (("pale", 0.0), ("", entry.started)):
            if start is not None and not entry.reserve:
                box(row, kind, x(start), top + 2, max(1.0, x(stop) - x(start)), pitch - 4)
        add(row, "text", outcome, x=x(end) + 8, y=top + pitch / 2 + 4)
    for cover in report.covers:
        bar, top = add(svg, "g", kind=f"cover cover-{cover.state}"), _TOP + pitch * cover.worker
        add(bar, "title", f"worker {cover.worker} covered for {show.spans(cover.owners)}: {cover.state}")
        left, right = x(cover.sent), x(end if cover.finished is None else cover.finished)
        box(bar, "", left, top + pitch / 2, max(4.0, right - left), pitch / 2 - 2)
    if decisive := _decisive(report):
        moment, label = decisive
        add(svg, "line", kind="kth", x1=x(moment), x2=x(moment), y1=_TOP - 8, y2=bottom)
        label += f", at {show.duration(moment)}"
        half = _room([label]) / 2
        add(svg, "text", label, "middle strong", x=min(max(x(moment), half), _WIDTH - half), y=_TOP - 13)


def _ticks(end: float) -> list[tuple[float, str]]:
    """At most seven round times from 0 to ``end``, all in one unit."""
    step = round_step(end)
    unit, scale = ("s", 1) if end >= 1 else ("ms", 1000)
    return [(i * step, f"{scale * i * step:g} {unit}") for i in range(int(end / step) + 1)]


def _legend(report: Report) -> list[tuple[str, float, float]]:
    """The colours that the timeline has, each with its place across and down."""
    shown = {"pale used", *(entry.state for entry in report.workers if not entry.reserve)}
    keys, left, down = [], 8.0, 0.0
    for kind, words in _LEGEND.items():
        if kind in shown or (kind == "copies" and report.covers):
            if left + (width := 17 + _room([words])) > _WIDTH:
                left, down = 8.0, down + 18
            keys.append((kind, left, down))
            left += width
    return keys


def _decisive(report: Report) -> tuple[float, str] | None:
    """When the results became enough, and in what words."""
    answers = sorted(entry.finished or 0 for entry in report.workers if entry.state == "used")
    if report.scheme == "hedged":
        answers += [cover.finished or 0 for cover in report.covers if cover.state == "used"]
        return (max(answers, default=0), "the last piece") if report.state == "done" else None
    if report.threshold and len(answers) >= report.threshold:
        return answers[report.threshold - 1], f"result {report.threshold} of {len(report.workers)}"
    return None


def _outcome(report: Report, worker: int) -> str:
    entry = report.workers[worker]
    words: list[str] = ["in reserve" if entry.reserve else entry.state]
    if entry.cold:
        words.append("cold")
    owners = sorted({owner for cover in report.covers if cover.worker == worker for owner in cover.owners})
    if owners:
        words.append(f"for {show.spans(owners[:3])}{'…' if len(owners) > 3 else ''}")
    return ", ".join(words)


def _pattern(parent: Element, report: Report) -> None:
    pitch, blocks = _pitch(report), 1 + max(max(row, default=0) for row in report.pattern)
    cell = min(float(pitch), 280 / blocks)
    caption = f"The blocks, of {blocks}, in each worker's row."
    hedged, each = report.scheme == "hedged", blocks // len(report.workers)
    if hedged:
        caption = "Each worker's even share and, pale, what it is the first to cover."
    svg = figure(parent, f"The {report.scheme} code", caption, 280, _TOP + pitch * len(report.workers) + 24)
    for entry, combined in zip(report.workers, report.pattern, strict=True):
        row, top = add(svg, "g", kind=f"pattern {entry.state}"), _TOP + pitch * entry.worker + 2
        box(row, "empty", 0, top, cell * blocks, pitch - 4)
        for block in combined:
            kind = "pale" if hedged and block // each != entry.worker else ""
            box(row, kind, f"{cell * block:.2f}", top, f"{0.9 * cell:.2f}", pitch - 4)


def _stages(parent: Element, stages: dict[str, float]) -> None:
    svg = figure(parent, "Stages", f"{show.duration(sum(stages.values()))} in all.", _WIDTH, 20 * len(stages))
    before, after = _room(stages), _room(map(show.duration, stages.values()))
    scale, elapsed = (_WIDTH - before - after) / max(sum(stages.values()), 1e-9), 0.0
    for place, (stage, seconds) in enumerate(stages.items()):
        row, left, width = add(svg, "g", kind="stage"), before + scale * elapsed, max(1.0, scale * seconds)
        add(row, "text", stage, "end", x=before - 8, y=20 * place + 14)
        box(row, "", left, 20 * place + 2, width, 16)
        add(row, "text", show.duration(seconds), x=left + width + 6, y=20 * place + 14)
        elapsed += seconds
