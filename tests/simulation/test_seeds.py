"""A thousand seeds give the right product or the right error, and reach all that a seed can draw."""

import os
import subprocess
import sys
from collections import defaultdict
from functools import cache

import pytest

from kofn.coding.schemes import SCHEMES
from kofn.pipeline.decode.assemble import Assembly
from tests.simulation.scenario import FAILING, TROUBLES, WAYS, Scenario
from tests.simulation.seeds import SeedFailed, features, run_seed
from tests.support import ROOT

SEEDS, AT_ONCE = 1000, 100
ending_of = cache(run_seed)


@pytest.mark.parametrize("first", range(0, SEEDS, AT_ONCE))
def test_seeds(first):
    for seed in range(first, first + AT_ONCE):
        ending_of(seed)


def test_the_seeds_reach_every_scheme_product_fault_and_ending():
    reached = defaultdict(set)
    for seed in range(SEEDS):
        for heading, name in features(seed, ending_of(seed)):
            reached[heading].add(name)
    assert reached["scheme"] == set(SCHEMES)
    assert reached["arithmetic"] == {"float", "exact", "privacy", "x", "values", "all"}
    shapes = {"complex", "summed", "striped", "tiled", "on EC2", "one-off"}
    assert reached["product"] == {"Ax", "ATx", "gram", "vector", "batch", "sparse"} | shapes
    for way in WAYS:
        assert reached[f"{way} fault"] == {"late", *FAILING, *TROUBLES[way]}
        assert reached[f"{way} ending"] >= {"product", "TooManyFailures", "DeadlineExceeded"}
    assert "RunError" in reached["execution ending"]


def test_a_seed_repeats_exactly_in_another_process_and_another_order():
    seeds = range(40, 0, -1)
    program = (
        "from tests.simulation.seeds import run_seed\n"
        f"for ending in map(run_seed, {seeds}): print(ending[:3], sorted(ending.caused))"
    )
    env = os.environ | {"PYTHONHASHSEED": "1"}
    done = subprocess.run([sys.executable, "-c", program], cwd=ROOT, env=env, capture_output=True, text=True)
    here = [f"{ending[:3]} {sorted(ending.caused)}" for ending in map(ending_of, seeds)]
    assert done.stdout.splitlines() == here, done.stderr
    assert {Scenario.draw(seed).way for seed in seeds} == set(WAYS)


def test_a_failure_names_its_seed_and_that_seed_fails_in_the_same_way(monkeypatch):
    def is_plain(seed):
        scenario = Scenario.draw(seed)
        is_dense = scenario.operand == "batch" and scenario.matrix.scheme != "hedged"
        return scenario.way == "local" and is_dense and ending_of(seed).name == "product"

    seed, whole, messages = next(filter(is_plain, range(SEEDS))), Assembly.whole, set()
    monkeypatch.setattr(Assembly, "whole", lambda assembly: whole(assembly) + 1)
    for _ in range(2):
        with pytest.raises(
            SeedFailed, match=rf"(?s)^seed {seed}: .*is off by.*simulation {seed} 1$"
        ) as raised:
            run_seed(seed)
        messages.add(str(raised.value))
    assert len(messages) == 1
