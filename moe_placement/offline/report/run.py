"""The page about one served run."""

from __future__ import annotations

from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from moe_placement.formats.input_checks import parsing
from moe_placement.offline.report.gain import add_answer, add_assumptions
from moe_placement.offline.report.gain_of_run import gain_of_run
from moe_placement.offline.report.history import History
from moe_placement.offline.report.page import (
    BLUE,
    GREY,
    ORANGE,
    Figure,
    MaxNLocator,
    Page,
    new_figure,
)
from moe_placement.offline.report.verdict import verdict

_HEAT_MAP_LAYERS = 3
_ERRORS_SHOWN = 20
_TIMED_WHOLE = (
    " {:,} windows had compiled or replayed passes, whose layers cannot be timed. Their measured"
    " time is that of the whole passes, so it includes more than the experts."
)


def write_run_report(
    history: History, name: str, output: Path, context: int, throughput: float | None
) -> dict[str, Any]:
    """Write the page. Returns the run's totals, its answer, and the verdict on its copies."""
    page, conclusion = Page(f"Expert placement: {name}"), verdict(history)
    page.text(_description(history))
    with parsing("run log"):
        gain = gain_of_run(history, context, throughput)
    if gain:
        add_answer(page, gain["answer"])
        add_assumptions(page, gain["answer"]["assumptions"])
    page.heading("The run")
    page.text(conclusion)
    if history.errors:
        page.heading("Errors")
        common = history.errors.most_common(_ERRORS_SHOWN)
        page.table([["message", "times"], *([text, f"{times:,}"] for text, times in common)])
    binned = history.windows_per_bin > 1
    note = f" Each point covers {history.windows_per_bin} windows." if binned else ""
    page.chart(
        "Over time",
        "Above, the MoE layers' modelled time, with each pass priced as it was served. Below it, "
        "the busiest rank's tokens over the mean rank's, for each window as a whole; 1 is perfect."
        + note,
        _timeline_chart(history),
    )
    if history.rank_tokens.any():
        page.chart(
            "Load per rank",
            "Over the whole run and all layers, with replicas sharing evenly. Ranks can be level "
            "here and still wait for each other in single layers.",
            _rank_chart(history),
        )
    page.chart(
        "Modelled latency" if history.is_modelled else "Measured against modelled latency",
        "Expert time on each layer's busiest rank, summed over layers."
        + note
        + (_TIMED_WHOLE.format(history.timed_whole) if history.timed_whole else ""),
        _latency_chart(history, "seconds"),
    )
    if history.series("measured_exchange_seconds").any():
        crossed = history.totals.as_dict()["cross_node_bytes"] / 1e6
        page.chart(
            "Dispatch and combine",
            "Sending tokens to their experts and back, summed over layers. "
            f"{crossed:,.1f} MB of them crossed between nodes." + note,
            _latency_chart(history, "exchange_seconds"),
        )
    page.chart(
        "Expert load and replicas",
        "The layers that would be worst balanced had nothing moved.",
        _heat_maps(history),
    )
    page.heading("Layers")
    page.table(_layer_table(history))
    page.write(output)
    error = history.model_error()
    return (
        history.totals.as_dict()
        | (gain or {})
        | {
            "verdict": conclusion,
            "model_error": error and error._asdict(),
        }
    )


def _description(history: History) -> str:
    run, totals = history.run, history.totals.as_dict()
    start, length = _start(history), timedelta(seconds=round(history.elapsed_seconds))
    return (
        (f"{run['model']}: " if run.get("model") else "")
        + f"{len(run['layer_names'])} MoE layers of {run['experts']} experts, on {history.ranks} "
        f"{run['devices']} devices of {history.slots_per_rank} slots, with the policy "
        f"{run['policy']}. {totals['passes']:,} forward passes in {totals['windows']:,} windows, "
        f"over {length}" + (f" from {start:%Y-%m-%d %H:%M:%S %Z}." if start else ".")
    )


def _start(history: History) -> datetime | None:
    try:
        return datetime.fromisoformat(history.run["started"])
    except (KeyError, TypeError, ValueError):
        return None


def _add_clock(axes: Any, history: History) -> None:
    """Under each window's number, when it ended: by the clock, if the log says when it began."""
    start, ends = _start(history), history.end_seconds()

    def label(window: float, _: object) -> str:
        seconds = float(np.interp(window, history.windows.cumsum() - 1, ends))
        if start is None:
            return f"{window:g}\n{timedelta(seconds=round(seconds))}"
        style = "%b %d %H:%M" if ends[-1] > 86_400 else "%H:%M:%S"
        return f"{window:g}\n{start + timedelta(seconds=seconds):{style}}"

    axes.xaxis.set_major_formatter(label)
    axes.locator_params("x", integer=True, min_n_ticks=1)
    axes.set_xlabel("window, and time")


def _rank_chart(history: History) -> Figure:
    figure = new_figure(2.6)
    axes, ranks = figure.subplots(), np.arange(history.ranks)
    placed, unmoved = history.rank_tokens / history.rank_tokens[0].mean()
    axes.bar(ranks - 0.2, unmoved, 0.4, color=GREY, label="had nothing moved")
    axes.bar(ranks + 0.2, placed, 0.4, color=BLUE, label="as placed")
    axes.set(xlabel="rank", ylabel="tokens over the mean")
    axes.locator_params("x", integer=True, min_n_ticks=1)
    axes.legend(frameon=False, ncols=2, loc="lower left", bbox_to_anchor=(0, 1))
    return figure


def _bin_centres(history: History) -> np.ndarray:
    return history.windows.cumsum() - (history.windows + 1) / 2


def _line_style(history: History) -> dict[str, Any]:
    return {"marker": "." if len(history.windows) < 50 else None, "linewidth": 1.4}


def _timeline_chart(history: History) -> Figure:
    figure, x = new_figure(5.2), _bin_centres(history)
    above, middle, below = figure.subplots(3, sharex=True, height_ratios=[5, 4, 2])
    unmoved = np.maximum(history.series("unmoved_seconds").sum(1), 1e-300)
    was_served = history.series("unmoved_seconds").any(1)
    for seconds, imbalance, label, colour in (
        ("unmoved_seconds", "unmoved_imbalance", "had nothing moved", GREY),
        ("placed_seconds", "imbalance", "with moe_placement", BLUE),
    ):
        style = {"color": colour, "label": label} | _line_style(history)
        share = history.series(seconds).sum(1) / unmoved
        above.plot(x[was_served], share[was_served], **style)
        middle.plot(x, history.series(imbalance).mean(1) / history.windows, **style)
    above.set(ylabel="time, over never moving", ylim=(0, max(1.1, above.get_ylim()[1])))
    above.legend(frameon=False, ncols=2, loc="lower left", bbox_to_anchor=(0, 1))
    middle.set(ylabel="imbalance", ylim=(1, None))
    copies = history.series("copies").sum(1)
    below.vlines(x[copies > 0], 0, copies[copies > 0], color=ORANGE, linewidth=2)
    below.set(ylabel="copies", ylim=(0, max(1, copies.max()) * 1.05))
    below.locator_params("y", integer=True, nbins=3)
    _add_clock(below, history)
    return figure


def _latency_chart(history: History, field: str) -> Figure:
    figure = new_figure()
    axes = figure.subplots()
    for label, colour in (("measured", BLUE), ("modelled", ORANGE))[history.is_modelled :]:
        milliseconds = 1e3 * history.series(f"{label}_{field}").sum(1) / history.windows
        axes.plot(
            _bin_centres(history), milliseconds, color=colour, label=label, **_line_style(history)
        )
    axes.set(ylabel="ms per window", ylim=(0, None))
    _add_clock(axes, history)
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
        limits = {"vmin": least, "vmax": max(2, np.ceil(np.quantile(values, 0.999)))}
        for row, axes in enumerate(grid[:, column]):
            image = axes.imshow(
                values[:, row].T, colours, aspect="auto", origin="lower", extent=extent, **limits
            )
        figure.colorbar(
            image,
            ax=grid[:, column],
            label=label,
            location="top",
            shrink=0.7,
            ticks=MaxNLocator(integer=True),
        )
        grid[-1, column].set_xlabel("window")
    grid[0, 0].locator_params(integer=True, min_n_ticks=1)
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
    if history.is_modelled:
        del columns["measured (s)"]
    return [["layer", *columns]] + [
        [str(name), *(format(values[layer], style) for values, style in columns.values())]
        for layer, name in enumerate(history.run["layer_names"])
    ]
