"""What real routing looks like: the one list that judges every reading, whatever its names.

A check mends a reading if it is certain how, and refuses one from which any plan would be wrong.
It only doubts what generated traffic may also look like, or a file too small to be sure of.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from moe_placement.formats.input_checks import Guess, Refusal
from moe_placement.formats.trace import Trace
from moe_placement.formats.trace_files import evidence
from moe_placement.formats.trace_files.choices import holds_ids
from moe_placement.formats.trace_files.evidence import MOST_LAYERS, MOST_TOP_K

BY_SLOT = "the counts may be by slot, which needs the map that was in use if a balancer was on"
_TELLING_COUNTS = 32  # other than zero
_ENOUGH_STEPS, _ENOUGH_TOKENS = 256, 2**15  # to judge by
_MOST_EXPERTS = 4096  # in any model
_TOTALS = "running totals are taken as their differences"


class _Finding(NamedTuple):
    words: str
    is_fatal: bool = False
    mended: np.ndarray | None = None  # the counts, if there is only one way to put them right
    guesses: tuple[Guess, ...] = ()


_Check = Callable[[Trace], _Finding | None]


def judged(trace: Trace, may_act: bool = True) -> Trace:
    """`trace` with its mends and doubts, or a Refusal. Unless it `may_act`, all are doubts."""
    for check in _OF_ALL if trace.is_from_ids else _OF_COUNTS + _OF_ALL:
        trace = _checked(trace.without_empty_steps() if may_act else trace, check, may_act)
    return trace


def judged_by_slot(trace: Trace) -> Trace:
    """The checks that summing by a map would blind."""
    return judged_as_a_whole(without_running_totals(trace, False))


def without_totals(trace: Trace) -> Trace:
    return _checked(trace, _a_total_among_them)


def judged_as_a_whole(trace: Trace) -> Trace:
    return _checked(trace, _part_of_the_load)


def without_running_totals(trace: Trace, is_known: bool) -> Trace:
    """One rank's part of a file. The file itself may say that it has totals, so it `is_known`."""
    if is_known and len(trace.loads) > 1:
        return trace.mended(_TOTALS, _differences(trace.loads))
    return _checked(trace, _running_totals)._replace(doubts=trace.doubts)


def is_telling(counts: np.ndarray) -> bool:
    return bool(np.count_nonzero(counts[:_ENOUGH_STEPS]) >= _TELLING_COUNTS)


def _checked(trace: Trace, check: _Check, may_act: bool = True) -> Trace:
    if (finding := check(trace)) is None:
        return trace
    may_act &= is_telling(trace.loads)
    if may_act and finding.mended is not None:
        return trace.mended(finding.words, finding.mended)
    if may_act and finding.is_fatal:
        raise Refusal(finding.words, [*finding.guesses, *trace.rivals])
    return trace.doubted(finding.words)


def _ids(trace: Trace) -> _Finding | None:
    words = "no row of its counts has a number twice, as with the experts that tokens chose"
    return _Finding(words, True, guesses=({"holds": "ids"},)) if holds_ids(trace.loads) else None


def _a_mask(trace: Trace) -> _Finding | None:
    """Single tokens have counts of 0 and 1 too. But they choose few experts, and unevenly."""
    counts = trace.loads
    if counts.dtype.kind == "f" or counts.max() > 1 or counts.all():
        return None
    is_placement = any(x.min() >= 1 and x.mean() <= 2 for x in (counts.sum(0), counts.sum(1)))
    are_few = counts.sum(2).max() <= min(MOST_TOP_K, counts.shape[2]) // 2
    if len(counts) > 1 and are_few and not is_placement:
        return None
    return _Finding("every count is 0 or 1, as in a mask of the experts held or kept", True)


def _labels(trace: Trace) -> _Finding | None:
    """Numbers of experts or layers, where counts should be."""
    counts, first = trace.loads[:_ENOUGH_STEPS], trace.loads[:_ENOUGH_STEPS, :, 0]
    if evidence.lists_every_expert(counts.reshape(-1, counts.shape[2])):
        words = "each layer's counts name every expert, as a placement or a ranking does"
        return _Finding(words, bool((counts != counts[0, 0]).any()))
    in_pairs = counts.shape[2] == 2 and any(
        8 <= x.shape[1] <= x.max() + 1 <= 2 * x.shape[1] and not evidence.repeats(x).any()
        for x in (first, first.T)
    )
    if in_pairs or evidence.counts_up(first.ravel()):
        words = "the first number of each row is no count, but the row's label"
        is_clear = in_pairs or evidence.sums_are_equal(counts[..., 1:])
        return _Finding(words, is_clear and not evidence.sums_are_equal(counts))
    return None


def _a_total_among_them(trace: Trace) -> _Finding | None:
    counts = trace.loads
    for axis, name in enumerate(("step", "layer")):
        parts = np.moveaxis(counts, axis, 0)
        if (
            len(parts) > 2
            and (parts[0] != parts[1]).any()
            and (parts[:-1].sum(0) == parts[-1]).all()
        ):
            words = f"the last {name} is the total of the others, and is left out"
            return _Finding(words, mended=np.delete(counts, -1, axis))
    # No model has an odd number of routed experts. A shared one gets as many tokens as there are.
    last, sums = counts[..., -1], counts.sum(2)
    top_k = np.unique(sums[sums > 0] / np.maximum(last[sums > 0], 1) - 1)
    is_odd = counts.shape[2] % 2 and counts.shape[2] > 4 and (counts != counts[:, :1]).any()
    if is_odd and last.size > 2 and top_k.tolist() in ([k] for k in range(1, counts.shape[2] // 2)):
        words = "the last expert is a shared one or a total, and is left out"
        return _Finding(words, mended=counts[..., :-1])
    return None


def _running_totals(trace: Trace) -> _Finding | None:
    counts = trace.loads
    sums, before = counts.sum((1, 2)), np.count_nonzero(counts[:-1], (1, 2))
    fallen = (counts[1:] < counts[:-1]).sum((1, 2)) / np.maximum(before, 1)
    rises = (fallen == 0) & (np.diff(sums) > 0) & (before > 0)
    if _TOTALS in trace.mends or rises.sum() <= np.count_nonzero(fallen):
        return None
    # Growing traffic also only rises. But its steps are apart, so one's noise is gone in the next.
    at = np.flatnonzero(rises[1:] & rises[:-1])[:_ENOUGH_STEPS]
    shares = np.sqrt([counts[at + n] / sums[at + n, None, None] for n in range(3)])
    if (echo := evidence.persistence(np.diff(shares, axis=0), 0)) < -0.25:
        return None
    steps, restarts_are_clear = _differences(counts), ((fallen == 0) | (fallen > 0.25)).all()
    if echo and restarts_are_clear and counts[0].size >= 8 and (steps[1:] != steps[1]).any():
        return _Finding(_TOTALS, mended=steps)
    return _Finding("the counts hardly ever fall from step to step, as with running totals")


def _differences(totals: np.ndarray) -> np.ndarray:
    """A step in which any total falls is the first after a restart."""
    steps = np.diff(totals, axis=0, prepend=0)
    return np.where((steps < 0).any((1, 2), keepdims=True), totals, steps)


def _rising_within_steps(trace: Trace) -> _Finding | None:
    """Offsets, one counter for all layers, or counts that were sorted by size."""
    counts, rows = trace.loads, _totals(trace)
    for axis, name in ((2, "expert"), (1, "layer")):
        if counts.shape[axis] > 2 and np.diff(counts[:1], axis=axis).min() >= 0:
            parts = np.diff(counts, axis=axis, prepend=0)
            parts = parts[..., 1:] if parts.shape[2] % 2 and not parts[..., 0].any() else parts
            is_sound = parts.min() >= 0 and evidence.sums_are_equal(parts)
            if is_sound and (parts != parts[:, :1]).any() and not evidence.sums_are_equal(counts):
                words = f"totals from {name} to {name} are taken as their differences"
                return _Finding(words, mended=parts)
    gaps, shares = np.diff(rows), rows / rows.sum(1, keepdims=True)
    if len(np.unique(gaps)) >= 8 and not gaps.min() < 0 < gaps.max():
        words = "each layer's counts are in order of size, and so not by expert"
        return _Finding(
            words, rows.shape[1] >= 8 and np.abs(shares - shares[0]).sum(1).max() > 0.02
        )
    return None


def _shares(trace: Trace) -> _Finding | None:
    if trace.loads.dtype.kind == "f" and trace.loads.sum(2).max() < 101:
        return _Finding("they are shares and not counts, so copies will look too dear")
    return None


def _slots(trace: Trace) -> _Finding | None:
    """Experts in order do not load the ranks evenly by chance."""
    return _Finding(BY_SLOT) if trace.is_by_slot or evidence.is_level(_totals(trace)) else None


def _part_of_the_load(trace: Trace) -> _Finding | None:
    """A part of the experts has another share in each layer, so the layers' sums tell of one."""
    totals = _totals(trace)
    is_idle, is_unequal = totals == 0, not evidence.sums_agree(totals) and len(totals) > 1
    everywhere, in_each = is_idle.all(0).sum(), is_idle.sum(1)
    is_block = everywhere > 0 and len(totals) > 1 and 2 * everywhere >= in_each.mean()
    is_most = 2 * in_each.min() >= totals.shape[1] and (is_unequal or len(totals) == 1)
    if (is_block or is_most) and totals.sum(1).min() >= 10 * totals.shape[1]:
        words = f"{in_each.min()} or more of the {totals.shape[1]} experts are idle in each layer"
        return _Finding(
            f"{words}, as when some ranks' counts are missing", is_unequal and in_each.min() > 1
        )
    if evidence.sums_disagree(totals):
        sums, most = totals.sum(1), trace.loads.max()
        if (
            most in (2**7 - 1, 2**8 - 1, 2**15 - 1, 2**16 - 1)
            and (trace.loads == most).mean() > 0.03
        ):
            return _Finding(f"the counts stop at {most}, as those of too small a type do", True)
        return _Finding(f"the layers count from {sums.min():,.0f} to {sums.max():,.0f} tokens")
    if evidence.sums_disagree(trace.loads):
        return _Finding("the layers do not count the same tokens in each step")
    return None


def _copies(trace: Trace) -> _Finding | None:
    counts, totals = trace.loads[:_ENOUGH_STEPS], _totals(trace)
    is_top_1 = trace.is_from_ids and (trace.routing is None or trace.routing.shape[2] == 1)
    for each in [totals, counts][: 1 + (counts.max() > 1)]:
        if ((each == 0) | (each == each.max(-1, keepdims=True))).all():
            return _Finding("all experts that have tokens have equally many", is_top_1)
    if len(totals) > 1 and (totals == totals[0]).all():
        return _Finding("the layers are identical, as when they share one counter")
    if 2 * len({step.tobytes() for step in counts}) <= len(counts) and is_telling(counts[0]):
        return _Finding("steps are identical, as when ranks count the same tokens")
    return None


def _steps_for_layers(trace: Trace) -> _Finding | None:
    """An expert's popularity lasts from step to step, but says nothing of another layer's."""
    counts = trace.loads[:_ENOUGH_STEPS, trace.loads.any((0, 2))]
    steps, layers, _ = counts.shape
    if layers == 1:
        is_steady = evidence.sums_are_equal(counts[:, 0]) and not trace.is_from_ids
        is_so = is_steady and steps <= MOST_LAYERS and not evidence.lasts(counts[:, 0])
        return _Finding(f"its {steps} steps look like layers") if is_so else None
    over_steps, by_chance = evidence.persistence(counts, 0), 4 / np.sqrt(counts[:, 1:].size)
    least = max(3 * abs(over_steps), min(by_chance, 0.25)) if steps > 1 else max(by_chance, 0.5)
    is_so = layers > MOST_LAYERS or least < evidence.persistence(counts, 1) < 1 - 1e-9
    return _Finding(f"its {layers:,} layers look like steps or tokens") if is_so else None


def _tokens(trace: Trace) -> _Finding | None:
    if trace.routing is None:
        return None
    ids = trace.routing[:_ENOUGH_TOKENS]
    ids = ids[(ids >= 0).any((1, 2))]
    if evidence.repeats(ids).any():
        return _Finding("some tokens choose the same expert twice")
    if ids.max() >= _MOST_EXPERTS:
        return _Finding(f"its ids go up to {ids.max():,}, as those of words do")
    if evidence.counts_up(ids[:, 0, 0]):
        return _Finding("its first ids count up, as labels do")
    if len(np.unique(ids.max(2))) > 3 and evidence.sums_are_equal(ids.reshape(-1, ids.shape[2])):
        return _Finding("all tokens' ids have the same sum, as counts would")
    # Real tokens hardly ever choose alike in all layers.
    if ids[0].size >= 12 and 1.5 * len({token.tobytes() for token in ids}) < len(ids):
        return _Finding("many tokens are there twice, as with cached prefixes or ranks' copies")
    return None


def _totals(trace: Trace) -> np.ndarray:
    """[layers, experts], of the layers that have any load."""
    totals = trace.loads.sum(0)
    return totals[totals.any(1)]


_OF_COUNTS: list[_Check] = [_ids, _a_mask, _labels, _a_total_among_them, _running_totals]
_OF_COUNTS += [_rising_within_steps, _shares]
_OF_ALL: list[_Check] = [_part_of_the_load, _copies, _steps_for_layers, _tokens, _slots]
