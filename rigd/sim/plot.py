"""Plots of runs, simulated or recorded."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from rigd.figures import figure, label, thinned
from rigd.files.rig import Rig

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Columns = Mapping[str, NDArray[Any]]


def plot_runs(path: Path, rig: Rig, runs: Mapping[str, Columns], title: str) -> None:
    """A row for each channel, and a line for each run. The first run is on top.

    A sensor that never moves is left out.
    """
    first = next(iter(runs.values()))

    def moves(name: str) -> bool:
        return any(len(np.unique(run[name])) > 1 for run in runs.values())

    sensors = [name for name in rig.sensors if name in rig.setpoints]
    others = [name for name in rig.sensors if name not in sensors and (moves(name) or not sensors)]
    names = [*sensors, *rig.actuators, *others]
    with figure(path, len(names), title) as axes:
        for row, name in zip(axes, names, strict=True):
            row.set_ylabel(label(name, rig.units[name]))
            held = "steps-post" if name in rig.actuators else "default"
            for depth, (legend, run) in enumerate(runs.items()):
                shown = legend if row is axes[0] else None
                line = thinned(run["t"], run[name])
                row.plot(*line, drawstyle=held, label=shown, zorder=2 - depth / 100)
            _draw_stages(row, rig, name, first)
            if name in rig.setpoints:
                wanted = thinned(first["t"], first[f"{name}.setpoint"])
                row.plot(*wanted, "k--", linewidth=0.9, drawstyle="steps-post", label="set-point")
            for side, limit in enumerate(
                rig.actuators[name].limits if name in rig.actuators else ()
            ):
                row.axhline(limit, color="0.45", linestyle=":", label=None if side else "limits")
            tripped = np.diff((first["mode"] == "tripped").astype(int), prepend=0, append=0)
            edges = first["t"][np.minimum(np.flatnonzero(tripped), len(first["t"]) - 1)]
            for index, (start, end) in enumerate(edges.reshape(-1, 2)):
                shown = "tripped" if row is axes[0] and not index else None
                row.axvspan(start, end, color="#D55E00", alpha=0.12, linewidth=0, label=shown)


def _draw_stages(row: "Axes", rig: Rig, name: str, run: Columns) -> None:
    """Behind the lines: the readings before their filters, and when a contact is on."""
    if (raw := run.get(f"{name}.raw")) is not None:
        new = np.isfinite(raw)
        dots = thinned(run["t"][new], raw[new])
        row.plot(*dots, ".", color="0.7", markersize=2, zorder=1, label="raw")
    if (on := run.get(f"{name}.on")) is not None:
        (low, high), (t, state) = rig.actuators[name].limits, thinned(run["t"], on)
        top = low + (high - low) * state
        row.fill_between(t, low, top, step="post", color="0.88", lw=0, zorder=0, label="contact")
