"""The flow diagram of a system."""

from __future__ import annotations

import collections
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from epibayes.drawing import style
from epibayes.drawing.style import COLOURS, GREY, INK
from epibayes.dynamics.system import System

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_LABELLED = 12  # flows


def _columns(system: System) -> dict[str, int]:
    """Each compartment one column past all that feed it, leaving aside flows that close a loop."""
    onward = collections.defaultdict(list)
    for flow in system.flows.values():
        if flow.source and flow.target:
            onward[flow.source].append(flow.target)
    finished: list[str] = []
    seen: set[str] = set()

    def visit(name: str) -> None:
        if name not in seen:
            seen.add(name)
            for target in onward[name]:
                visit(target)
            finished.insert(0, name)

    for name in system.compartments:
        visit(name)
    column = dict.fromkeys(system.compartments, 0)
    for i, name in enumerate(finished):
        for target in (target for target in onward[name] if target in finished[i:]):
            column[target] = max(column[target], column[name] + 1)
    return column


def _places(system: System) -> dict[str, np.ndarray]:
    """Positions, found by annealing, in which few arrows cross or run through a compartment."""
    column = _columns(system)
    tallest = max(collections.Counter(column.values()).values())
    edges = list({(f.source, f.target): 0 for f in system.flows.values() if f.source and f.target})
    names = list(column)
    x = np.array([column[name] for name in names], dtype=float)
    a, b = (np.array([names.index(edge[end]) for edge in edges], dtype=int) for end in (0, 1))
    y = np.array([(x[:i] == x[i]).sum() - ((x == x[i]).sum() - 1) / 2 for i in range(len(x))])

    def cost(y: np.ndarray) -> float:
        points = x + 1j * y
        along = ((points[:, None] - points[a]) / (points[b] - points[a])).real
        nearest = points[a] + along * (points[b] - points[a])
        through = (abs(points[:, None] - nearest) < 0.4) & (along > 0.01) & (along < 0.99)
        side = [((points[e][:, None] - points[a]) / (points[b] - points[a])).imag for e in (a, b)]
        straddles = side[0] * side[1] < -1e-9
        crossings = (straddles & straddles.T).sum() / 2
        return 12 * through.sum() + 3 * crossings + 0.3 * ((y[a] - y[b]) ** 2).sum()

    rng = np.random.default_rng(0)
    best, least = y, (current := cost(y))
    slots = np.arange(-tallest - 1, tallest + 2) / 2
    for heat in np.geomspace(4, 0.05, 150 * len(x) if 2 < len(x) <= 30 and edges else 0):
        i, trial = rng.integers(len(x)), y.copy()
        trial[i] = rng.choice(slots)
        trial[(x == x[i]) & (y == trial[i]) & (np.arange(len(x)) != i)] = y[i]
        if (np.diff(np.sort(trial[x == x[i]])) >= 1).all():
            proposed = cost(trial)
            if proposed - current < heat * rng.exponential():
                y, current = trial, proposed
            if current < least:
                best, least = y, current
    return {name: np.array([x[i], -best[i]]) for i, name in enumerate(names)}


def _clear(start: np.ndarray, end: np.ndarray, taken: list[np.ndarray]) -> np.ndarray:
    """The middle of an arrow, or a place nearer its start if another label is there."""
    spots = [start + share * (end - start) for share in (0.5, 0.3, 0.7)]
    free = (spot for spot in spots if all(np.hypot(*(spot - other)) > 0.25 for other in taken))
    return next(free, spots[0])


def system(
    system: System,
    *,
    labels: bool | None = None,
    symbols: Mapping[str, str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    r"""Compartments and their flows, with the infected ones in orange.

    Parameters
    ----------
    system
        The `System`.
    labels
        Whether flows are named; by default they are where there is room.
    symbols
        LaTeX by name, such as ``{"Sq": "S_q", "recovery": r"\gamma"}``, to show in place of the
        names of compartments and flows. Flows that it leaves out then have no label.
    ax
        Where to draw; by default on a new figure.

    Returns
    -------
    Axes
        The diagram.
    """

    def shown(name: str) -> str:
        return f"${symbols.get(name, name)}$" if symbols else style.text(name)

    places = _places(system)
    low, high = np.min(list(places.values()), axis=0), np.max(list(places.values()), axis=0)
    ax = style.axes(ax, ((high - low) * (1.45, 1.0) + (1.5, 1.5)).clip(max=(14, 20)))
    boxes = {}
    for name, place in places.items():
        colour = COLOURS[4] if name in system.infected else COLOURS[5]
        box = {"boxstyle": "round,pad=0.45", "facecolor": colour, "edgecolor": "none"}
        label = ax.text(
            place[0], place[1], shown(name), ha="center", va="center", bbox=box, color=INK
        )
        boxes[name] = label.get_bbox_patch()
    grouped = collections.defaultdict(list)
    for name, flow in system.flows.items():
        grouped[flow.source or "", flow.target or ""].append(name)
    taken: list[np.ndarray] = []
    for (source, target), names in grouped.items():
        start = places[source] if source else places[target] + (0, 0.6)
        upwards = source and low[1] < places[source][1] == high[1] and ("", source) not in grouped
        end = places[target] if target else places[source] + (0, 0.6 if upwards else -0.6)
        bend = 0.25 if source and target and (target, source) in grouped else 0.0
        arrow: dict[str, Any] = {"patchA": boxes.get(source), "patchB": boxes.get(target)}
        arrow |= {"arrowstyle": "-|>", "color": GREY, "connectionstyle": f"arc3,rad={bend}"}
        ax.annotate("", tuple(end), tuple(start), arrowprops=arrow, zorder=4)
        names = [name for name in names if not symbols or name in symbols]
        if bool(symbols) or len(system.flows) <= _MAX_LABELLED if labels is None else labels:
            middle = _clear(start, end, taken) + bend / 2 * (end - start)[::-1] * (1, -1)
            taken.append(middle)
            paper = {"facecolor": "white", "edgecolor": "none", "pad": 0.6, "alpha": 0.85}
            options: dict[str, Any] = {"ha": "center", "va": "bottom", "zorder": 5}
            options["fontsize"] = "small" if symbols else "x-small"
            ax.text(
                middle[0], middle[1] + 0.03, "\n".join(map(shown, names)), bbox=paper, **options
            )
    ax.set(xlim=(low[0] - 0.5, high[0] + 0.5), ylim=(low[1] - 0.7, high[1] + 0.7))
    ax.set_axis_off()
    return ax
