"""The picture of one integral: f over its pieces, and each piece's share of the error.

Pieces differ in width by hundreds of decades, so the lower panel gives each the same width, and a
band between the panels leads from each piece to its bar.
"""

import textwrap
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from batchquad.api.explain import Spot
from batchquad.datasets.extras import require
from batchquad.result import Array

_TROUBLE, _SHADE = "#d62728", "#e3e8ef"
_COLOURS = {"rule": "#4c78a8", "rule in log x": "#72b7b2", "by parts": "#b279a2"}
_COLOURS |= {"range": "#eeb33b", "decay": "#54a24b"}
_MOST_SHADED = 150
_LEAST_SHARE = 1e-6


class _Ruler(NamedTuple):
    """Where x is drawn: as it is, or with an infinite range squeezed about a centre."""

    centre: float = 0.0
    scale: float = 0.0

    def place(self, x: Array) -> Array:
        return np.arctan((x - self.centre) / self.scale) if self.scale else x

    def x_at(self, place: Array) -> Array:
        return self.centre + self.scale * np.tan(place) if self.scale else place


def _ruler(edges: Array, mass: Array) -> _Ruler:
    """Half of an infinite axis goes to about three quarters of the integral of |f|."""
    if np.isfinite(edges).all():
        return _Ruler()
    inner = np.flatnonzero(np.isfinite(edges))
    quartiles = np.array([0.0, 0.0, 0.0])
    if mass.sum() > 0 and len(inner):
        below = np.append(0, np.cumsum(mass))[inner] / mass.sum()
        quartiles = np.interp([0.25, 0.5, 0.75], below, edges[inner])
    centre = next((x for x in edges[[0, -1]] if np.isfinite(x)), quartiles[1])
    scale = abs(quartiles - centre).max() * (1 + 2 * np.isinf(edges[[0, -1]]).all())
    return _Ruler(centre, scale if scale > 0 and mass.sum() > 0 else max(abs(centre), 1))


def plot_pieces(
    pieces: xr.Dataset, spots: Sequence[Spot], f: Callable[[Array], Array], title: str, reason: str
) -> Any:
    """Draws on a new figure, and returns it."""
    edges = np.append(pieces["lower"].values, pieces["upper"].values[-1:])
    if not len(edges) or not edges[0] < edges[-1]:
        raise ValueError("There is nothing to plot: the range is empty, or a limit is NaN.")
    figure = require("matplotlib.pyplot", "plot").figure(figsize=(8, 5.6))
    grid = {"hspace": 0, "left": 0.1, "right": 0.96, "top": 0.87, "bottom": 0.2}
    top, band, bottom = figure.subplots(3, height_ratios=(5, 1.2, 2.6), gridspec_kw=grid)
    mass = np.where(np.isfinite(pieces["error"]), np.nan_to_num(abs(pieces["value"].values)), 0)
    with np.errstate(all="ignore"):
        ruler = _ruler(edges, mass)
        places = ruler.place(edges)
        _draw_integrand(top, pieces, f, ruler, places, mass)
    _draw_shares(bottom, pieces, edges)
    band.set(xlim=(0, 1), ylim=(0, 1), zorder=-1)
    band.set_axis_off()
    above, below = (places - places[0]) / np.ptp(places), np.linspace(0, 1, len(edges))

    def join(first: int, last: int, **style: Any) -> None:
        corners = [above[first], above[first], below[first], below[last], above[last], above[last]]
        band.fill(corners, [1, 0.6, 0, 0, 0.6, 1], **style)
        top.axvspan(places[first], places[last], zorder=0, **style)
        bottom.axvspan(first, last, zorder=0, **style)

    for row in range(1, len(mass) if len(mass) <= _MOST_SHADED else 0, 2):
        join(row, row + 1, color=_SHADE, lw=0.4)
    runs = np.flatnonzero(np.diff(pieces["trouble"].values, prepend=False, append=False))
    for first, last in runs.reshape(-1, 2)[:_MOST_SHADED]:
        join(first, last, color=_TROUBLE, alpha=0.2, lw=1.2)
    marks = [ruler.place(np.array(spot[1:])).mean() for spot in spots]
    style = {"transform": top.get_xaxis_transform(), "clip_on": False, "color": _TROUBLE}
    top.plot(marks, np.ones(len(marks)), "v", **style)
    figure.text(0.1, 0.975, title, va="top", weight="bold")
    figure.text(
        0.1, 0.938, textwrap.fill(reason, 100, max_lines=2), va="top", color=_TROUBLE, size=9
    )
    return figure


def _draw_integrand(
    ax: Any, pieces: xr.Dataset, f: Any, ruler: _Ruler, places: Array, mass: Array
) -> None:
    even = np.linspace(places[0], places[-1], 1202)[1:-1]
    # A narrow peak is in view. A singular end, where the rule is in log x, may leave the frame.
    heavy = (mass > 0.05 * mass.sum()) & (pieces["method"].values == "rule")
    close = np.linspace(places[:-1][heavy], places[1:][heavy], 66)[1:-1].ravel()
    at = np.concatenate([even, close])
    values, order = f(ruler.x_at(at)), np.argsort(at)
    parts = {"real": values.real, "imaginary": values.imag}
    for label, part in list(parts.items())[: 1 + np.iscomplexobj(values)]:
        ax.plot(at[order], part[order], "k" if label == "real" else "C1", lw=1.2, label=label)
    seen = np.where(np.isfinite(values), np.array([*parts.values()]), np.nan)
    if np.isfinite(seen[:, : len(even)]).any():
        summit = np.searchsorted(places, at[np.nanargmax(abs(seen)) % len(at)]) - 1
        kept = np.append(np.nanpercentile(seen[:, : len(even)], [1, 99]), seen[:, len(even) :])
        low, high = np.nanmin(kept), np.nanmax(kept)
        if (
            pieces["method"].values[summit] != "rule"
            and np.nanmax(abs(seen)) > 3 * (high - low) > 0
        ):
            least, most = max(np.nanmin(seen), 2 * low - high), min(np.nanmax(seen), 2 * high - low)
            ax.set_ylim(least - 0.05 * (most - least), most + 0.05 * (most - least))
    if np.iscomplexobj(values):
        ax.legend(frameon=False)
    ax.set(xlim=places[[0, -1]], ylabel=pieces.attrs["integrand"])
    ax.annotate("x", (1.02, 0), xycoords="axes fraction", va="center")
    if ruler.scale:
        x = ruler.x_at(np.linspace(places[0], places[-1], 9))
        step = 10 ** np.floor(np.log10(np.minimum(np.diff(x)[1:], np.diff(x)[:-1])))
        ends = np.where(np.isclose(abs(places[[0, -1]]), np.pi / 2), [-np.inf, np.inf], x[[0, -1]])
        ticks = np.array([ends[0], *np.round(x[1:-1] / step) * step, ends[1]])
        ax.set_xticks(ruler.place(ticks), map(_label, ticks))


def _draw_shares(ax: Any, pieces: xr.Dataset, edges: Array) -> None:
    share, methods, count = pieces["share"].values, pieces["method"].values, len(edges) - 1
    for method in dict.fromkeys(methods):
        heights = np.fmax(share, 1.6 * _LEAST_SHARE) if method != "none" else 2
        style = {"color": _COLOURS.get(method, "grey"), "label": method, "lw": 0}
        style |= {"color": _TROUBLE, "label": "no bound"} if method == "none" else {}
        rows = np.flatnonzero(methods == method)
        if count <= _MOST_SHADED:
            ax.bar(rows + 0.5, np.broadcast_to(heights, count)[rows], 0.8, **style)
        else:
            ax.stairs(np.where(methods == method, heights, 0), fill=True, **style)
    ax.set(xlim=(0, count), yscale="log", ylim=(_LEAST_SHARE, 2), ylabel="share of the error")
    ax.set_yticks([1e-4, 1e-2, 1], ["0.01%", "1%", "100%"])
    ax.minorticks_off()
    ticks = np.unique(np.linspace(0, count, 11).round().astype(int))
    ax.set_xticks(ticks, map(_label, edges[ticks]), size=8, rotation=30, ha="right")
    ax.set_xlabel(f"x at the edges of the {count:,} piece{'s' * (count != 1)}, drawn equally wide")
    ax.figure.legend(
        *ax.get_legend_handles_labels(), loc="lower center", ncols=6, frameon=False, fontsize=9
    )


def _label(x: float) -> str:
    return (f"{x + 0.0:.6g}" if x == 0 or 1e-4 <= abs(x) < 1e6 else f"{x:.1e}").replace("inf", "∞")
