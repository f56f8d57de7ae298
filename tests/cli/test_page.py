"""The report, as a browser sees it."""

import itertools
import json
import os
import re
import shutil
import subprocess
from html import unescape
from pathlib import Path

import pytest
from msgspec.structs import replace

from kofn.cli.html_report import page
from kofn.pipeline.model.report import Cover, WorkerReport
from tests.simulation import simulated_cluster
from tests.support import invoke, invoke_json

BROWSER = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
NAME = "<img src=x onerror=document.title=1>&amp;\"'.mtx"
PROBE = """<script>
const all = selector => [...document.querySelectorAll(selector)], box = e => e.getBoundingClientRect();
document.body.textContent = JSON.stringify({
  heading: all("h1")[0].textContent,
  foreign: all("img, link, a, [src], [href]").length,
  workers: all(".worker").map(g => [g.classList[1], box([...g.querySelectorAll("rect")].pop()).right]),
  colours: new Set(all(".worker rect").map(e => getComputedStyle(e).fill)).size,
  kth: all(".kth").map(e => box(e).left),
  pattern: all(".pattern").map(g => g.querySelectorAll("rect:not(.empty)").length),
  covers: all(".cover").map(g => [g.textContent, box(g).top]),
  rows: all(".worker").map(g => [g.lastChild.textContent, box(g).top, box(g).bottom]),
  ticks: all(".tick").map(e => e.textContent),
  legend: all(".key").map(g => g.textContent),
  stages: all(".stage").map(g => g.firstChild.textContent),
  clipped: all("svg text").map(e => [box(e), box(e.closest("svg"))]).filter(([a, b]) =>
    Math.max(b.left - a.left, a.right - b.right, b.top - a.top, a.bottom - b.bottom) > 1).length,
});
</script>"""

pytestmark = pytest.mark.skipif(not (BROWSER or os.environ.get("CI")), reason="there is no Chromium on PATH")


def rendered(page):
    Path("probed.html").write_text(Path(page).read_text() + PROBE)
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync --window-size=1100,900 --dump-dom"
    flags += " --no-sandbox" * (os.geteuid() == 0)
    line = [
        BROWSER,
        *flags.split(),
        "--host-resolver-rules=MAP * ~NOTFOUND",
        f"--user-data-dir={Path.cwd()}/browser",
    ]
    done = subprocess.run(
        [*line, Path("probed.html").absolute().as_uri()], capture_output=True, text=True, timeout=120
    )
    return json.loads(unescape(re.search("<body>(.*)</body>", done.stdout, re.DOTALL)[1]))


def test_the_page_shows_the_run_and_names_stay_text(inputs, simulated_workers):
    Path("A.mtx").rename(NAME)
    with simulated_cluster("store") as cluster:
        run = cluster.multiply(NAME, "x.txt", slow={1: 600}, fail=[3], corrupt=[5]).report
    assert invoke("report", run.id, "-o", "run.html").returncode == 0
    seen = rendered("run.html")
    assert seen["heading"].endswith(NAME)
    assert (seen["foreign"], seen["clipped"], seen["colours"]) == (0, 0, 4)
    assert [state for state, _ in seen["workers"][:6]] == ["used", "late", "used", "dead", "used", "wrong"]
    assert seen["legend"] == ["used", "late", "dead", "wrong", "queueing and start-up"]
    assert re.fullmatch(r"(0\.0*)?[125]0* m?s", seen["ticks"][1]) and 3 <= len(seen["ticks"]) <= 7
    last_used = max(right for state, right in seen["workers"] if state == "used")
    assert seen["kth"] == [pytest.approx(last_used, abs=2)]
    assert seen["workers"][1][1] > last_used
    assert (seen["pattern"], seen["stages"]) == ([3] * 12, list(run.stages))


def test_the_timeline_shows_who_covered_for_whom(inputs, simulated_workers):
    with simulated_cluster("store") as cluster:
        run = cluster.multiply("A.mtx", "x.txt", scheme="hedged", slow={1: 600})
    assert invoke("report", run.id, "-o", "run.html").returncode == 0
    seen = rendered("run.html")
    assert (seen["clipped"], len(seen["kth"]), seen["workers"][1][0]) == (0, 1, "late")
    for helper in run.covered[1]:
        label, top, bottom = seen["rows"][helper]
        bars = [
            at for title, at in seen["covers"] if re.match(rf"worker {helper} covered for .*\b1\b", title)
        ]
        assert " for " in label and bars and all(top < at < bottom for at in bars)
    assert run.covered[1]


def test_the_longest_labels_are_not_cut_off(inputs):
    states = itertools.cycle(["used", "unused", "late", "dead", "wrong"])
    with simulated_cluster() as cluster:
        run = cluster.multiply("A.mtx", "x.txt", scheme="hedged", workers=2).report
    crowded = replace(
        run,
        workers=[WorkerReport(i, next(states), None, 0.0, 0.001, True, "lambda") for i in range(120)],
        covers=[Cover(101, [104, 110, 113, 118], 1, "used", 0.0, 0.001)],
        pattern=[[i] for i in range(120)],
        stages={"reading on the stack": 1.0, "work": 12345.0},
    )
    Path("run.html").write_text(page(crowded))
    seen = rendered("run.html")
    assert (seen["clipped"], len(seen["legend"])) == (0, 7)
    assert seen["rows"][101][0] == "unused, cold, for 104, 110, 113…"


def test_a_failed_run_has_no_kth_result(inputs, simulated_workers):
    invoke("multiply", "A.mtx", "x.txt", "--fail=0,1,2,3")
    seen = rendered(invoke_json("report")["output"])
    assert (seen["heading"][:6], seen["kth"]) == ("Failed", [])
