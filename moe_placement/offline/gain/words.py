"""An answer in words. Everything here works on `as_json`'s result, so text and JSON agree."""

from __future__ import annotations

from typing import Any

from moe_placement.offline.gain.answer import EPLB, OURS, Answer
from moe_placement.timing.step import StepModel

LABELS = {
    "now": "as it is now",
    "round_robin": "round-robin",
    "eplb": "EPLB",
    "eplb_global": "EPLB, ignoring groups",
    "plan": "ours, a fixed plan",
    "live": "ours, live",
    "perfect": "perfect balance",
}
_HOW = {
    "plan": "a fixed plan from moe_placement",
    "live": "moe_placement",
}
KEY = (
    "\"GPUs needed\" is for today's traffic, with each GPU's batch as it is. A range allows "
    "for the model's error, and for how the traffic varies."
)
_NOTHING = 0.02  # a smaller gain is within the noise of any server


def as_json(
    answer: Answer, labels: dict[str, str] | None = None, ours: tuple[str, ...] = OURS
) -> dict[str, Any]:
    """`labels` replace the usual ones of some rows."""
    labels = LABELS | (labels or {})
    names = [name for name in LABELS if name in answer.rows]
    return {
        "tokens_per_second_per_gpu": {name: answer.throughput(name) for name in names},
        "answer": {
            "verdict": verdict(answer, labels, ours),
            "ours": answer.best(ours),
            "is_whole_step": answer.is_whole,
            "rows": {name: {"label": labels[name]} | answer.figures(name) for name in names},
            "assumptions": list(answer.notes),
        },
    }


def verdict(answer: Answer, labels: dict[str, str] = LABELS, among: tuple[str, ...] = OURS) -> str:
    ours = answer.best(among) or "now"
    now, then = (rounded(answer.throughput(name)) for name in ("now", ours))
    figures = f"about {then} tokens a second on each GPU, against {now} {labels['now']}"
    has_gain = answer.gain(ours)[1] >= 1 + _NOTHING
    opening = "there is nothing to gain from moe_placement here"
    if has_gain:
        opening = f"{_HOW[ours]} serves {_change(*answer.gain(ours))}"
    scope = "" if answer.is_whole else "counting the experts alone, "
    return _sentence(f"{scope}{opening}: {figures}.") + _against_eplb(answer, ours, has_gain)


def _against_eplb(answer: Answer, ours: str, has_gain: bool) -> str:
    rival = answer.best(EPLB)
    if rival is None or answer.rows[rival].step_seconds == answer.rows["now"].step_seconds:
        return ""
    least, likely, most = answer.gain(ours, rival)
    if 1 / likely >= 1 + _NOTHING:
        return f" EPLB does better, by about {1 / likely - 1:.0%}."
    if not has_gain:
        return ""
    if likely < 1 + _NOTHING:
        return " EPLB does as well."
    return f" Compared with EPLB at its best, that is {_change(least, likely, most)}."


def _change(least: float, likely: float, most: float) -> str:
    if likely >= 2:
        return f"{least:.1f} to {most:.1f} times as much"
    if round(least, 2) <= 1:
        return f"up to {most - 1:.0%} more"
    low, high = f"{least - 1:.0%}", f"{most - 1:.0%}"
    return f"{low} more" if low == high else f"{low} to {high} more"


def _sentence(text: str) -> str:
    return text if text.startswith("moe_") else text[0].upper() + text[1:]


def rounded(value: float, digits: int = 2) -> str:
    value = float(f"{value:.{digits}g}")
    return f"{value:,.0f}" if value >= 10 ** (digits - 1) else f"{value:g}"


def table(answer: dict[str, Any]) -> list[list[str]]:
    """A header row, then a row for each way to place the experts."""
    has_decode = answer["rows"]["now"]["seconds_between_tokens"] is not None
    header = [
        "",
        "tokens/s on a GPU",
        "over now",
        *["ms between tokens"] * has_decode,
        "GPUs needed",
    ]
    rows = [header]
    for row in answer["rows"].values():
        least, most = (f"{each:.2f}" for each in row["gain_range"])
        between = [rounded(1e3 * row["seconds_between_tokens"], 3)] if has_decode else []
        rows.append(
            [
                row["label"],
                rounded(row["tokens_per_second_per_gpu"], 3),
                least if least == most else f"{least} to {most}",
                *between,
                f"{row['gpus_for_todays_traffic']:,}",
            ]
        )
    return rows


def spare_slots_table(answer: dict[str, Any]) -> list[list[str]]:
    """A header row, then ours for each number of spare slots."""
    rows = [["spare slots", "more memory on a GPU", "tokens/s on a GPU", "over now"]]
    rows[0] += ["MoE time over experts in order"]
    for point in answer["spare_slots"]:
        ours = point["ours"]
        rows.append(
            [
                f"{point['spare_slots']:,}",
                memory(point["bytes_per_rank"]),
                rounded(ours["tokens_per_second_per_gpu"], 3),
                f"{ours['gain']:.2f}",
                f"{point['serving_over_in_order'] + point['copying_over_in_order']:.2f}",
            ]
        )
    return rows


def memory(size: float | None) -> str:
    if size is None:
        return "?"
    return f"{rounded(size / 1e6)} MB" if 0 < size < 1e9 else f"{rounded(size / 1e9)} GB"


def of_the_rows(answer: dict[str, Any]) -> list[str]:
    by_groups = ", with groups inside nodes as the engines keep them" * (
        "eplb_global" in answer["rows"]
    )
    return [
        f"EPLB packs once, or on a timer if that is better{by_groups}. Copies at start-up are free "
        "for all rows, and later ones stall serving",
        'Replicas share tokens evenly, as in an engine. "Ours, live" also chooses each batch\'s '
        "replicas, as attach and MOE_PLACEMENT_CHOOSE_REPLICAS=1 do",
    ]


def of_the_step(step: StepModel, sizes: list[int] | None, has_exchange: bool) -> list[str]:
    """What a step's time covers."""
    has_prefill = sizes is None or max(sizes) >= step.prefill_from
    has_decode = sizes is not None and min(sizes) < step.prefill_from
    moe = "the experts and the exchange of tokens" if has_exchange else "the experts"
    left_out = "" if has_exchange else " Communication between GPUs is left out."
    if step.trunk is None and step.measured_seconds:
        rest = f"{1e3 * step.measured_seconds:.3g} ms that were measured outside them"
        return [f"A step is {moe}, and {rest}"]
    if step.trunk is None:
        return [
            f"The time is that of {moe} alone, without attention or the rest of the model, so a "
            f"server gains less.{left_out} For a whole step, give --throughput, or a model's "
            "config and a --gpu"
        ]
    lengths = [f"prompts of {step.context:,} tokens"] * has_prefill
    lengths += [f"a context of {step.context:,} tokens in decode"] * has_decode
    parallel = "data" if step.is_data_parallel else "tensor"
    return [
        f"A step is attention, the dense and shared layers, {moe}, at the rates of the "
        f"{step.gpu.name}.{left_out} The server's own overheads are left out",
        f"Attention is {parallel}-parallel, with a 16-bit cache and "
        f"{' and '.join(lengths)} (--context)",
        *["Half a batch computes while the other half is sent"] * step.overlaps,
    ]
