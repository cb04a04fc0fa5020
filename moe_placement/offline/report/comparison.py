"""The page about a trace: the answer, and then the policies if they were replayed."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from moe_placement.offline.replay import Replay, merge_steps
from moe_placement.offline.report.gain import add_answer, add_assumptions
from moe_placement.offline.report.page import BLUE, GREEN, GREY, ORANGE, Figure, Page, new_figure

_COLOURS = {"guarded": BLUE, "paper": GREEN, "periodic": ORANGE, "fixed": GREY}
_MAX_POINTS = 512


def write_comparison(
    path: Path,
    answer: dict[str, Any],
    assumptions: list[str],
    details: tuple[str, Sequence[Sequence[str]]],
    runs: Mapping[str, Replay],
) -> None:
    """`details` are a caption and a table."""
    page = Page("Expert placement: what would we gain?")
    add_answer(page, answer)
    add_assumptions(page, assumptions)
    page.heading("Details")
    page.text(details[0])
    page.table(details[1])
    if runs:
        page.chart(
            "Over time",
            "The busiest rank's tokens over the mean rank's, and the copies made so far.",
            _timeline_chart(runs),
        )
    page.write(path)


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
