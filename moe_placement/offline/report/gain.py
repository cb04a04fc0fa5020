"""The part of a page that answers "what would I gain?"."""

from __future__ import annotations

from typing import Any

import numpy as np

from moe_placement.offline.gain import words
from moe_placement.offline.report.page import BLUE, GREEN, GREY, ORANGE, Figure, Page, new_figure

_PARTS = {
    "attention": ("attention", "#8c8c8c"),
    "dense": ("dense and shared layers", "#bdbdbd"),
    "other": ("the rest, as measured", "#dedede"),
    "experts": ("experts", BLUE),
    "exchange": ("sending tokens", GREEN),
    "copies": ("copying experts", ORANGE),
}
_COLOURS = {"eplb": ORANGE, "eplb_global": ORANGE, "plan": GREEN, "live": BLUE}


def add_answer(page: Page, answer: dict[str, Any]) -> None:
    """`answer` is as `Question.ask` gives it."""
    rows = answer["rows"]
    page.verdict(answer["verdict"])
    for hint in answer.get("hints", ()):
        page.text(hint)
    page.table(words.table(answer))
    page.text(words.KEY)
    page.chart(
        "Where a step's time goes",
        "The coloured parts depend on where the experts are. Each lasts until its busiest GPU is "
        "done." + " The rest of the model is left out." * (not answer["is_whole_step"]),
        _step_chart(rows),
    )
    if len(points := answer.get("spare_slots", ())) > 1:
        page.chart(
            "Gain against spare slots",
            "A spare slot holds a replica of a busy expert, in memory that the cache could use.",
            _spare_slots_chart(points, rows),
        )
        page.table(words.spare_slots_table(answer))
    crossing = {name: row for name, row in rows.items() if row["node_crossings_per_token"]}
    if crossing:
        page.chart(
            "Traffic between nodes",
            "How often a token goes to another node and back, in one MoE layer.",
            _crossings_chart(crossing),
        )


def add_assumptions(page: Page, assumptions: list[str]) -> None:
    page.heading("What was assumed")
    page.items([each + "." for each in assumptions])


def _step_chart(rows: dict[str, Any]) -> Figure:
    figure = new_figure(1.2 + 0.36 * len(rows))
    axes, places, ends = figure.subplots(), np.arange(len(rows)), np.zeros(len(rows))
    for part, (label, colour) in _PARTS.items():
        milliseconds = np.array([1e3 * row["step_seconds"][part] for row in rows.values()])
        if milliseconds.any():
            bars = axes.barh(places, milliseconds, left=ends, color=colour, label=label)
            ends = ends + milliseconds
    axes.bar_label(bars, [words.rounded(each, 3) for each in ends], padding=4)
    axes.set_yticks(places, [row["label"] for row in rows.values()], parse_math=False)
    axes.set(xlabel="modelled ms in a step", xlim=(0, 1.08 * ends.max()))
    axes.invert_yaxis()
    figure.legend(frameon=False, ncols=len(_PARTS), loc="outside upper center", columnspacing=1.2)
    return figure


def _spare_slots_chart(points: list[dict[str, Any]], rows: dict[str, Any]) -> Figure:
    figure = new_figure(3.4)
    axes, spare = figure.subplots(), [point["spare_slots"] for point in points]
    for name in points[0]["gain"]:
        gains = [point["gain"][name] for point in points]
        axes.plot(spare, gains, marker="o", color=_COLOURS[name], label=rows[name]["label"])
    axes.axhline(1, color=GREY, linewidth=1, linestyle=":")
    memory = [words.memory(point["bytes_per_rank"]) for point in points]
    axes.set_xticks(spare, [f"{n:,}\n{size}" for n, size in zip(spare, memory, strict=True)])
    axes.set(
        xlabel="spare slots in a layer, and more memory on each GPU", ylabel="tokens/s over now"
    )
    axes.legend(frameon=False, ncols=3, loc="lower left", bbox_to_anchor=(0, 1))
    return figure


def _crossings_chart(rows: dict[str, Any]) -> Figure:
    figure = new_figure(0.9 + 0.32 * len(rows))
    axes, places = figure.subplots(), np.arange(len(rows))
    crossings = [row["node_crossings_per_token"] for row in rows.values()]
    bars = axes.barh(places, crossings, color=[_COLOURS.get(name, GREY) for name in rows])
    axes.bar_label(bars, fmt="%.2f", padding=4)
    axes.set_yticks(places, [row["label"] for row in rows.values()], parse_math=False)
    axes.set_xlabel("crossings for each token")
    axes.invert_yaxis()
    return figure
