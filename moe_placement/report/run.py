"""The page about one served run."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from moe_placement.report.history import History, read_history
from moe_placement.report.page import BLUE, GREY, ORANGE, Figure, Page, new_figure

_HEAT_MAP_LAYERS = 3
_ERRORS_SHOWN = 20
_TIMED_WHOLE = (
    " {:,} windows had compiled or replayed passes, whose layers cannot be timed. Their measured"
    " time is that of the whole passes, so it includes more than the experts."
)


def write_run_report(log: Path, output: Path) -> dict[str, Any]:
    """Write the page; returns the run's totals and the verdict."""
    history = read_history(log)
    run, totals = history.run, history.totals.as_dict()
    verdict = _verdict(totals, simulated=run["devices"] == "simulated")
    page = Page(f"Expert placement: {log.name}")
    page.text(
        f"Policy {run['policy']} on {history.ranks} {run['devices']} devices of "
        f"{history.slots_per_rank} slots; {len(run['layer_names'])} MoE layers of {run['experts']} "
        f"experts; {totals['passes']:,} forward passes in {totals['windows']:,} windows."
    )
    page.verdict(verdict)
    if history.errors:
        page.heading("Errors")
        common = history.errors.most_common(_ERRORS_SHOWN)
        page.table([["message", "times"], *([text, f"{times:,}"] for text, times in common)])
    binned = history.windows_per_bin > 1
    note = f" Each point covers {history.windows_per_bin} windows." if binned else ""
    page.chart(
        "Imbalance",
        "The busiest rank's tokens over the mean rank's, averaged over layers; 1 is perfect."
        + note,
        _imbalance_chart(history),
    )
    page.chart(
        "Measured against modelled latency",
        "Expert time on each layer's busiest rank, summed over layers."
        + note
        + (_TIMED_WHOLE.format(history.timed_whole) if history.timed_whole else ""),
        _latency_chart(history),
    )
    page.chart(
        "Expert load and replicas",
        "The layers that would be worst balanced had nothing moved.",
        _heat_maps(history),
    )
    page.heading("Layers")
    page.table(_layer_table(history))
    page.write(output)
    return totals | {"verdict": verdict}


def _verdict(totals: dict[str, Any], *, simulated: bool) -> str:
    saved, spent = totals["saved_seconds"], totals["measured_copy_seconds"]
    if totals["copies"] == 0:
        return f"No expert was copied. Imbalance averaged {totals['imbalance']:.2f}."
    share = abs(saved - spent) / max(totals["unmoved_seconds"], 1e-30)
    opening, ending = (
        ("The copies paid off", "gain") if saved > spent else ("The copies did not pay off", "loss")
    )
    return (
        f"{opening}{' on these simulated devices' if simulated else ''}: "
        f"{totals['copies']:,} copies "
        f"took {spent:.3g} s (measured) and saved {saved:.3g} s (modelled, against never moving), "
        f"a net {ending} of {share:.1%} of expert time. Imbalance averaged "
        f"{totals['imbalance']:.2f}, against {totals['unmoved_imbalance']:.2f} without moving."
    )


def _bin_centres(history: History) -> np.ndarray:
    return history.windows.cumsum() - (history.windows + 1) / 2


def _line_style(history: History) -> dict[str, Any]:
    return {"marker": "." if len(history.windows) < 50 else None, "linewidth": 1.4}


def _imbalance_chart(history: History) -> Figure:
    figure, x = new_figure(3.8), _bin_centres(history)
    above, below = figure.subplots(2, sharex=True, height_ratios=[3, 1])
    for name, label, colour in (
        ("unmoved_imbalance", "had nothing moved", GREY),
        ("imbalance", "as served", BLUE),
    ):
        mean = history.series(name).mean(1) / history.windows
        above.plot(x, mean, color=colour, label=label, **_line_style(history))
    above.set(ylabel="imbalance", ylim=(1, None))
    above.legend(frameon=False, ncols=2, loc="lower left", bbox_to_anchor=(0, 1))
    copies = history.series("copies").sum(1)
    below.vlines(x[copies > 0], 0, copies[copies > 0], color=ORANGE, linewidth=2)
    below.set(xlabel="window", ylabel="copies", ylim=(0, max(1, copies.max()) * 1.05))
    return figure


def _latency_chart(history: History) -> Figure:
    figure = new_figure()
    axes = figure.subplots()
    for label, colour in (("measured", BLUE), ("modelled", ORANGE)):
        milliseconds = 1e3 * history.series(f"{label}_seconds").sum(1) / history.windows
        axes.plot(
            _bin_centres(history), milliseconds, color=colour, label=label, **_line_style(history)
        )
    axes.set(xlabel="window", ylabel="ms per window", ylim=(0, None))
    axes.legend(frameon=False, ncols=2, loc="lower left", bbox_to_anchor=(0, 1))
    return figure


def _heat_maps(history: History) -> Figure:
    worst = np.sort(np.argsort(-history.series("unmoved_imbalance").sum(0))[:_HEAT_MAP_LAYERS])
    figure = new_figure(1 + 2 * len(worst))
    grid = figure.subplots(len(worst), 2, sharex=True, sharey=True, squeeze=False)
    extent = (-0.5, history.windows.sum() - 0.5, -0.5, history.run["experts"] - 0.5)
    for column, (label, values, least, colours) in enumerate(
        (
            ("load over the mean expert's", history.loads()[:, worst], 0, "Blues"),
            ("replicas", history.replicas()[:, worst], 1, "Oranges"),
        )
    ):
        limits = {"vmin": least, "vmax": max(2, np.quantile(values, 0.999))}
        for row, axes in enumerate(grid[:, column]):
            image = axes.imshow(
                values[:, row].T, colours, aspect="auto", origin="lower", extent=extent, **limits
            )
        figure.colorbar(image, ax=grid[:, column], label=label, location="top", shrink=0.7)
        grid[-1, column].set_xlabel("window")
    for axes, layer in zip(grid[:, 0], worst, strict=True):
        axes.set_ylabel(f"layer {history.run['layer_ids'][layer]}: expert", parse_math=False)
    return figure


def _layer_table(history: History) -> list[list[str]]:
    windows = history.windows.sum()
    columns = {
        "measured (s)": (history.series("measured_seconds").sum(0), ".4g"),
        "modelled (s)": (history.series("modelled_seconds").sum(0), ".4g"),
        "imbalance": (history.series("imbalance").sum(0) / windows, ".2f"),
        "had nothing moved": (history.series("unmoved_imbalance").sum(0) / windows, ".2f"),
        "copies": (history.series("copies").sum(0), ",.0f"),
    }
    return [["layer", *columns]] + [
        [str(name), *(format(values[layer], style) for values, style in columns.values())]
        for layer, name in enumerate(history.run["layer_names"])
    ]
