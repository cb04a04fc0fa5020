"""The page that compares replayed policies."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from moe_placement.offline.replay import Replay, merge_steps
from moe_placement.offline.report.page import BLUE, GREEN, GREY, ORANGE, Figure, Page, new_figure

_COLOURS = {"guarded": BLUE, "paper": GREEN, "periodic": ORANGE, "fixed": GREY}
_MAX_POINTS = 512


def write_comparison(
    path: Path,
    runs: Mapping[str, Replay],
    notes: Sequence[str],
    table: Sequence[Sequence[str]],
    spare_slots: tuple[str, Sequence[Sequence[str]]] | None = None,
) -> None:
    page = Page("Expert placement: policies compared")
    for note in notes:
        page.text(note + ".")
    if runs:  # else the trace is a single total
        totals = {name: run.totals()["total_seconds"] for name, run in runs.items()}
        best = min(totals, key=totals.__getitem__)
        page.verdict(f"Lowest modelled total, copies included: {best}, at {totals[best]:.4g} s.")
    page.table(table)
    if spare_slots:
        page.text(spare_slots[0] + ".")
        page.table(spare_slots[1])
    if not runs:
        page.write(path)
        return
    page.chart("Total cost", "Time on the busiest ranks, and time copying.", _totals_chart(runs))
    page.chart(
        "Over time",
        "The busiest rank's tokens over the mean rank's, and the copies made so far.",
        _timeline_chart(runs),
    )
    page.write(path)


def _totals_chart(runs: Mapping[str, Replay]) -> Figure:
    figure = new_figure(1.1 + 0.4 * len(runs))
    axes = figure.subplots()
    latency = [run.latency_seconds.sum() for run in runs.values()]
    copying = [run.copy_seconds.sum() for run in runs.values()]
    axes.barh(list(runs), latency, color=BLUE, label="serving")
    axes.barh(list(runs), copying, left=latency, color=ORANGE, label="copying")
    axes.invert_yaxis()
    axes.set_xlabel("modelled seconds")
    axes.legend(frameon=False, ncols=2, loc="lower left", bbox_to_anchor=(0, 1))
    return figure


def _timeline_chart(runs: Mapping[str, Replay]) -> Figure:
    figure = new_figure(4.6)
    above, below = figure.subplots(2, sharex=True, height_ratios=[3, 2])
    for name, run in runs.items():
        size = -(-len(run.copies) // _MAX_POINTS)
        peak, mean, copies = (
            merge_steps(series, size) for series in (run.peak_tokens, run.mean_tokens, run.copies)
        )
        x, style = np.arange(len(peak)) * size, {"color": _COLOURS[name], "label": name}
        above.plot(x[mean > 0], peak[mean > 0] / mean[mean > 0], **style)
        below.plot(x, copies.cumsum(), **style)
    above.set(ylabel="imbalance", ylim=(1, None))
    above.legend(frameon=False, ncols=4, loc="lower left", bbox_to_anchor=(0, 1))
    below.set(xlabel="window", ylabel="copies so far", yscale="symlog", ylim=(0, None))
    return figure
