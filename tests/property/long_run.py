"""The long property run: `python -m tests.property.long_run [--seed N] [--trees N]`."""

import argparse
import sys
import time
from collections import Counter

import numpy as np

from tests.property.trees import Dealer
from tests.property.trials import CHANGES, OUTPUTS, PAIRS, Trial

_MODES = (
    "own",
    "own",
    "shared",
    "shared",
    "shared",
    "starved",
    "starved",
    "points",
    "once",
    "once",
)


def random_trial(dealer: Dealer) -> Trial:
    mode, dtype = dealer.deal(_MODES), dealer.deal(("float64", "float64", "float32"))
    finite = mode in ("once", "points") or dealer.deal((True, False))
    change = dealer.deal(("plain", "plain", "far") if finite else list(CHANGES)[2:])
    output = dealer.deal(("real", "real", "real", *OUTPUTS))
    paired = mode == "once" or (finite and dealer.rng.random() < 0.2)
    # Tails and singular ends compile a second kind of proof, so their trees are smaller.
    tree = dealer.tree(2 if finite else 1)
    return Trial(tree, dtype, mode, change, output, dealer.deal(PAIRS) if paired else None)


def _summary(counts: Counter) -> str:
    return (
        f"{counts['integrals']} integrals, {counts['false']} false bounds, "
        f"{counts['proven']} proven; {counts['tight']} of {counts['ordinary']} ordinary ones tight"
    )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--trees", type=int, default=18)
    arguments = parser.parse_args()
    dealer, totals = Dealer(np.random.default_rng(arguments.seed)), Counter()
    for _ in range(arguments.trees):
        trial = random_trial(dealer)
        counts, false = trial.run(dealer.rng, 6 if trial.mode == "shared" else 15)
        counts["false"] = len(false)
        totals += counts
        print(trial, f"{_summary(counts)} ({time.process_time():.0f} s)", sep="\n  ", flush=True)
        for line in false[:5]:
            print("  FALSE", line)
    print("In all:", _summary(totals))
    return int(totals["false"] > 0 or totals["tight"] < 0.8 * totals["ordinary"])


if __name__ == "__main__":
    sys.exit(main())
