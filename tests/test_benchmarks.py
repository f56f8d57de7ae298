"""Each benchmark's quick mode runs and prints its tables. No test looks at a time."""

import importlib
import os
import re
import subprocess
import sys

import pytest

from benchmarks import manual
from benchmarks.figures import Figure, print_figures
from tests.support import ROOT


@pytest.mark.parametrize(
    ("name", "row"),
    [
        ("accuracy", "| the demo's plate |"),
        ("attack", "| 1.000 | "),
        ("caller", "| Caller's bytes for each of t + r, mesh at (30, 5) |"),
        ("cells", "| Peak MB of `kofn encode`, hedged |"),
        ("census", "| **The PCA, with its result written** |"),
        ("ceiling", "| com-Friendster |"),
        ("exact", "| Min-weight, exact ÷ in doubles, cells |"),
        ("hedged", "| Moved ÷ x and y, mesh |"),
        ("hide", '| `hide="values"` ÷ scipy, cells |'),
        ("layout", "| Encoding, auto ÷ contiguous, graph |"),
        ("paper", "| class-based |"),
        ("pca", "| `kofn.pca` ÷ `covariance_eigh` |"),
        ("privacy", "| 0.02 |"),
        ("sparse", "| Hedged ÷ scipy |"),
        ("speed", "| Stored bytes a nonzero |"),
        ("stability", "| One exact κ_worst ÷ brute force |"),
    ],
)
def test_quick_mode_on_simulated_workers(name, row, tmp_path, monkeypatch, capsys, simulated_workers):
    plot = ["--plot", str(tmp_path / "plot.png")] if name in ("paper", "privacy") else []
    monkeypatch.setattr(sys, "argv", [name, "--quick", *plot])
    monkeypatch.setenv("KOFN_CACHE", os.environ["KOFN_CACHE"])  # A benchmark may change it.
    monkeypatch.chdir(ROOT)
    importlib.import_module(f"benchmarks.{name}").main()
    assert row in capsys.readouterr().out
    assert (tmp_path / "plot.png").exists() == bool(plot)


@pytest.mark.parametrize(
    ("name", "row"), [("soak", "| all |"), ("stragglers", "| 3 dead | wait for all | fails |")]
)
def test_quick_mode_of_those_that_need_real_processes(name, row):
    line = [sys.executable, "-m", f"benchmarks.{name}", "--quick"]
    done = subprocess.run(line, cwd=ROOT, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    assert row in done.stdout


def test_the_manual_gets_the_chosen_rows_and_columns_of_a_table_and_keeps_its_text(capsys):
    print_figures([Figure("a ÷ scipy", 2, "≤ 3", "2 ms"), Figure("Other", 1, "≤ 3", "")])
    printed = capsys.readouterr().out
    page = manual.filled("Before\n\n<!-- hiding -->\n| old |\n|---|\n\nAfter\n", lambda command: printed)
    table = "| Measure | Figure | From |\n|---|---|---|\n| a ÷ scipy | 2 | 2 ms |\n"
    assert page == f"Before\n\n<!-- hiding -->\n{table}\nAfter\n"
    assert set(re.findall(r"<!-- (\w+) -->\n.", manual.PAGE.read_text())) == {"machine", *manual.TABLES}
