"""Run the accuracy study, and print the tables of docs/accuracy.md."""

import argparse
import itertools
from multiprocessing import get_context

import pandas as pd

from tests.accuracy import outcomes, runs, tables
from tests.support import SHARED


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--smoothers", nargs="+", default=runs.SMOOTHERS)
    parser.add_argument("--only", choices=["simulated", "large", "real", "outcomes"])
    options = parser.parse_args()

    seeds, large = range(options.runs), 10 * runs.N_TRAIN
    tasks = list(runs.TASKS) if SHARED.is_dir() else ["PBC"]
    parts = {
        "simulated": [
            (runs.simulated, design, seed, runs.N_TRAIN, options.smoothers)
            for design in runs.DESIGNS
            for seed in seeds
        ],
        "large": [
            (runs.simulated, design, seed, large, ["likelihood"])
            for design in ("(24), SNR 3", "(24), SNR 10")
            for seed in seeds[::4]
        ],
        "real": [
            (runs.real, task, seed, options.smoothers)
            for task in tasks
            for seed in seeds
        ],
    }
    if "DTI" not in tasks:
        print(f"DTI is left out: it needs {SHARED / 'data/dti.csv'}.\n")
    with get_context("spawn").Pool(options.workers) as pool:
        for name, jobs in parts.items():
            if options.only in (None, name):
                rows = pool.starmap(runs.quietly, jobs, chunksize=5)
                frame = pd.DataFrame(itertools.chain.from_iterable(rows))
                print(f"## {name}\n\n{tables.report(frame)}\n", flush=True)
    if options.only in (None, "outcomes"):
        outcomes.report(max(options.runs // 10, 1))


if __name__ == "__main__":
    main()
