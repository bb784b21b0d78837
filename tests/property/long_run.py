"""The long property run: `python -m tests.property.long_run --seed N --minutes M --backend B`."""

import argparse
import itertools
import sys
import time
import traceback
from collections import Counter

import numpy as np

from tests.property.formulas import random_case
from tests.property.trees import Dealer
from tests.property.trials import SIZES, random_trial


def run_one(dealer: Dealer, number: int, seed: int, backend: str) -> Counter:
    """Trees and formulas in turn. Each has numbers of its own, so it can be run again alone."""
    rng = np.random.default_rng([seed, number])
    is_tree = number % 2 == 0
    case = (random_trial if is_tree else random_case)(dealer, backend)
    try:
        counts, false = case.run(rng, 2 if case.mode in SIZES else 3) if is_tree else case.run(rng)
    except Exception:
        print(f"RAISED {number}: {case}", traceback.format_exc(limit=-2), sep="\n", flush=True)
        return Counter(raised=1)
    if false:
        print(f"FALSE {number}: {case}", *false[:3], sep="\n  ", flush=True)
    elif counts["tight"] < counts["ordinary"] / 2:
        print(f"loose {number}: {case}", flush=True)
    return counts + Counter(false=len(false), cases=1)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--minutes", type=float, default=10)
    parser.add_argument("--backend", choices=["numpy", "jax"], default="numpy")
    arguments = parser.parse_args()
    dealer, totals = Dealer(np.random.default_rng(arguments.seed)), Counter()
    deadline = time.monotonic() + 60 * arguments.minutes
    for number in itertools.takewhile(lambda _: time.monotonic() < deadline, itertools.count()):
        totals += run_one(dealer, number, arguments.seed, arguments.backend)
    print(
        f"{totals['cases']} cases, {totals['false']} false bounds, {totals['raised']} exceptions.\n"
        f"Trees: {totals['integrals']} integrals, {totals['proven']} proven, {totals['checked']} "
        f"bounds held against Arb; {totals['tight']} of {totals['ordinary']} ordinary ones tight.\n"
        f"Formulas: {totals['formulas']} integrals, {totals['compared']} pairs of proofs compared."
    )
    return int(totals["false"] + totals["raised"] > 0 or totals["tight"] < 0.8 * totals["ordinary"])


if __name__ == "__main__":
    sys.exit(main())
