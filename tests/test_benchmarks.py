"""Each benchmark's quick mode runs and prints its tables. No test looks at a time."""

import subprocess
import sys

import pytest

from tests.support import ROOT


@pytest.mark.parametrize(
    ("name", "row"),
    [
        ("accuracy", "| the demo's plate |"),
        ("caller", "| Caller's bytes for each of t + r, mesh at (30, 5) |"),
        ("cells", "| Peak MB of `kofn encode`, hedged |"),
        ("ceiling", "| com-Friendster |"),
        ("hedged", "| Moved ÷ x and y, mesh |"),
        ("paper", "| class-based |"),
        ("pca", "| `kofn.pca` ÷ `covariance_eigh` |"),
        ("privacy", "| 0.02 |"),
        ("soak", "| all |"),
        ("sparse", "| Hedged ÷ scipy |"),
        ("speed", "| Stored bytes a nonzero |"),
        ("stability", "| One exact κ_worst ÷ brute force |"),
        ("stragglers", "| 3 dead | wait for all | fails |"),
    ],
)
def test_quick_mode(name, row, tmp_path):
    plot = ["--plot", tmp_path / "plot.png"] if name in ("paper", "privacy") else []
    line = [sys.executable, "-m", f"benchmarks.{name}", "--quick", *plot]
    done = subprocess.run(line, cwd=ROOT, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    assert row in done.stdout
    assert (tmp_path / "plot.png").exists() == bool(plot)
