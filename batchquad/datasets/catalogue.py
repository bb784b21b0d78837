"""The built-in rules and pairs as a table, and the picture of a Peano kernel."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from batchquad.datasets.extras import require
from batchquad.rules import Rule, rule, same_kind
from batchquad.rules.checks import whole_number
from batchquad.rules.scheme import KIND
from batchquad.rules.shipped import CONSTANTS, SCHEMES, stored_constant

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_CATALOGUE_N = 10_000
_SAMPLES_PER_STEP = 64
_MAX_STEPS_DRAWN = 1000


def catalogue(n: int = 32) -> pd.DataFrame:
    """Return the built-in rules and same-kind pairs that exist for `n`.

    Args:
        n: The number of steps, at most 10,000.

    Returns:
        A table indexed by a rule's name, or by "fine/coarse" for a pair. The columns are `type`
        ("rule" or "pair"), `kind` ("positive" or "negative"), `order`, the number of `nodes`,
        `error_constant` (for a pair, its fine rule's), and a pair's `c`, `fine` and `coarse`.
        The numbers are floats, for reading; the rules and pairs hold the exact ones.

    Example:
        >>> int(bq.catalogue(n=32).loc["3.3.2/3.3.1", "nodes"])
        73
    """
    n = whole_number("n", n, 1, _MAX_CATALOGUE_N)
    rows = {}
    for name, scheme in SCHEMES.items():
        if n >= scheme.min_n:
            single = rule(name, n)
            rows[name] = _row("rule", single, len(single.nodes))
    for fine, coarse in CONSTANTS:
        if stored_constant(fine, coarse, n):
            pair = same_kind(fine, coarse, n)
            of_pair = {"c": float(pair.constant), "fine": fine.name, "coarse": coarse.name}
            rows[f"{fine.name}/{coarse.name}"] = _row("pair", pair.fine, len(pair.nodes)) | of_pair
    return pd.DataFrame(list(rows.values()), index=pd.Index(list(rows), name="name"))


def _row(row_type: str, leading: Rule, nodes: int) -> dict[str, Any]:
    return {
        "type": row_type,
        "kind": KIND[leading.sign],
        "order": leading.order,
        "nodes": nodes,
        "error_constant": float(leading.error_constant),
    }


def plot_peano_kernel(rule: Rule, ax: "Axes | None" = None) -> "Axes":
    """Draw a rule's Peano kernel with its nodes.

    Past 1000 steps the arches would merge, so only the first 20 steps are drawn.

    Args:
        rule: A result of `rule`, or one of a pair's `rules`.
        ax: The Matplotlib Axes to draw on; by default those of a new figure.

    Returns:
        The Axes.

    Example:
        >>> bq.plot_peano_kernel(bq.rule("3.1.2", n=10)).get_title()
        '3.1.2, n = 10'
    """
    if not isinstance(rule, Rule):
        raise TypeError(
            f"rule must be one rule, such as rule('3.1.2', n=10) or pair.rules[0], not {rule!r}"
        )
    if ax is None:
        _, ax = require("matplotlib.pyplot", "plot").subplots(layout="constrained")
    steps = rule.n if rule.n <= _MAX_STEPS_DRAWN else 20
    t = np.linspace(0, steps / rule.n, _SAMPLES_PER_STEP * max(steps, 16) + 1)
    kernel = rule.peano_kernel(t)
    nodes = rule.nodes[rule.nodes <= t[-1]]

    (curve,) = ax.plot(t, kernel, label=rule.name)
    ax.fill_between(t, kernel, color=curve.get_color(), alpha=0.15, linewidth=0)
    ax.plot(nodes, np.zeros_like(nodes), "|", color=curve.get_color())
    ax.axhline(0, color="0.5", linewidth=0.5)
    ax.set(xlabel="$t$", ylabel=f"$K_{{{rule.order}}}(t)$")
    ax.set_title(f"{rule.name}, n = {rule.n}")
    return ax
