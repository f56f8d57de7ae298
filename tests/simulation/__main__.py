"""``python -m tests.simulation FIRST COUNT`` runs a range of seeds, and prints a tally."""

import argparse
import logging
import os
import tempfile
import time
import traceback
from collections import Counter, defaultdict

from tests.simulation.seeds import SeedFailed, features, run_seed


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.simulation", description="Run simulated seeds.")
    parser.add_argument("first", type=int, help="the first seed")
    parser.add_argument("count", type=int, help="how many seeds; a single one that fails shows its traceback")
    parser.add_argument("-x", "--exit-first", action="store_true", help="stop at the first seed that fails")
    given = parser.parse_args()
    logging.disable()
    tally, passed, failed, began = defaultdict(Counter), 0, [], time.process_time()
    for seed in range(given.first, given.first + given.count):
        try:
            for heading, name in features(seed, run_seed(seed)):
                tally[heading][name] += 1
            passed += 1
        except SeedFailed as failure:
            print(traceback.format_exc() if given.count == 1 else failure, flush=True)
            failed.append(seed)
            if given.exit_first:
                break
    for heading, counts in sorted(tally.items()):
        print(f"{heading}: " + "; ".join(f"{name} {count:,}" for name, count in counts.most_common()))
    print(
        f"{passed:,} seeds passed and {len(failed):,} failed, in {time.process_time() - began:.0f} s of CPU"
    )
    return bool(failed)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as os.environ["KOFN_CACHE"]:
        raise SystemExit(main())
