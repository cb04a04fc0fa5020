"""What real routing looks like: the one list that judges every reading, whatever its names.

A check mends a reading if it is certain how, and refuses one from which any plan would be wrong.
It only doubts what generated traffic may also look like, or a file too small to be sure of.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from moe_placement.formats.input_checks import Guess, Refusal
from moe_placement.formats.trace import Trace
from moe_placement.formats.trace_files import evidence
from moe_placement.formats.trace_files.choices import holds_ids
from moe_placement.formats.trace_files.evidence import MOST_LAYERS, MOST_TOP_K, sums_are_equal

BY_SLOT = "the counts may be by slot, which needs the map that was in use if a balancer was on"
_NOT_WHOLE = "the counts are not whole, as with shares, averages or sums of weights"
_MULTIPLES = "the counts share a factor, as with padded ones, or ranks that saw the same tokens"
_ALIKE = "several layers favour the same experts, as when their rows are steps too"
NOT_ROUTED = "some experts stand out alike in every layer, as shared ones do, or those of padding"
_SMOOTH = "steps differ by less than chance, as with a sliding window, a moving average or totals"
# No other way to read a file would be rid of these.
_OF_ANY_READING = (BY_SLOT, _NOT_WHOLE, _MULTIPLES, _ALIKE, NOT_ROUTED, _SMOOTH)
_TOTALS = "running totals are taken as their differences"

_TELLING_COUNTS = 32  # other than zero
_ENOUGH_STEPS, _ENOUGH_TOKENS = 256, 2**15  # to judge by


class _Finding(NamedTuple):
    words: str
    is_fatal: bool = False
    mended: np.ndarray | None = None  # the counts, if there is only one way to put them right
    routing: np.ndarray | None = None  # to go with those
    guesses: Sequence[Guess] = ()


_Check = Callable[[Trace], _Finding | None]


def judged(trace: Trace, *only: _Check, may_act: bool = True) -> Trace:
    """`trace` with its mends and doubts, or a Refusal. Unless it `may_act`, all are doubts."""
    for check in only or (_OF_ALL if trace.is_from_ids else _OF_COUNTS + _OF_ALL):
        if (finding := check(trace)) is None:
            continue
        is_sure = may_act and is_telling(trace.loads)
        if is_sure and finding.mended is not None:
            trace = trace.mended(finding.words, finding.mended)
            trace = trace if finding.routing is None else trace._replace(routing=finding.routing)
        elif is_sure and finding.is_fatal:
            raise Refusal(finding.words, [*finding.guesses, *trace.rivals])
        else:
            trace = trace.doubted(finding.words)
    return trace


def flaws(trace: Trace) -> list[str]:
    """The doubts that speak against the way in which it was read."""
    return [words for words in trace.doubts if words not in _OF_ANY_READING]


def is_telling(counts: np.ndarray) -> bool:
    return bool(np.count_nonzero(counts[:_ENOUGH_STEPS]) >= _TELLING_COUNTS)


def _ids(trace: Trace) -> _Finding | None:
    words = "no row of its counts has a number twice, as with the experts that tokens chose"
    finding = _Finding(words, is_fatal=True, guesses=[{"holds": "ids"}])
    return finding if holds_ids(trace.loads) else None


def _a_mask(trace: Trace) -> _Finding | None:
    """Single tokens have counts of 0 and 1 too. But they choose few experts, and unevenly."""
    counts = trace.loads
    if counts.dtype.kind == "f" or counts.max() > 1 or counts.all():
        return None
    is_placement = any(x.min() >= 1 and x.mean() <= 2 for x in (counts.sum(0), counts.sum(1)))
    are_few = counts.sum(2).max() <= min(MOST_TOP_K, counts.shape[2]) // 2
    if len(counts) > 1 and are_few and not is_placement:
        return None
    return _Finding("every count is 0 or 1, as in a mask of experts held or kept", is_fatal=True)


def _a_placement(trace: Trace) -> _Finding | None:
    """Of two steps, the first may be the labels of the second."""
    counts = trace.loads[: 1 if len(trace.loads) == 2 else _ENOUGH_STEPS]
    rows = counts.reshape(-1, counts.shape[2])
    if rows.max() < 7 or not evidence.lists_every_expert(rows):
        return None
    words = "each layer's counts name every expert, as a placement or a list of labels does"
    return _Finding(words, is_fatal=bool((rows != rows[0]).any()))


def _labelled_rows(trace: Trace) -> _Finding | None:
    """Rows that begin with their layer's number, or that are pairs of an expert and its count."""
    counts, first = trace.loads[:_ENOUGH_STEPS], trace.loads[:_ENOUGH_STEPS, :, 0]
    are_pairs = counts.shape[2] == 2 and any(map(evidence.names_experts, (first, first.T)))
    if sums_are_equal(counts, within=0) or not (are_pairs or evidence.counts_up(first.ravel())):
        return None
    words = "the first number of each row is no count, but a label"
    return _Finding(words, is_fatal=are_pairs or sums_are_equal(counts[..., 1:]))


def _a_total(trace: Trace) -> _Finding | None:
    for axis, end, name in ((0, -1, "last step"), (0, 0, "first step"), (1, -1, "last layer")):
        parts = list(np.moveaxis(trace.loads, axis, 0))
        total = parts.pop(end)
        are_unlike = len(parts) > 1 and np.any(parts[0] * total.sum() != total * parts[0].sum())
        if are_unlike and (sum(parts) == total).all():
            words = f"the {name} is the total of the others, and is left out"
            return _Finding(words, mended=np.delete(trace.loads, end, axis))
    return None


def _one_expert_more(trace: Trace) -> _Finding | None:
    """No model has an odd number of routed experts. A shared one gets every token."""
    counts, experts = trace.loads, trace.loads.shape[2]
    if experts % 2 == 0 or experts < 5 or (counts == counts[:, :1]).all():
        return None
    # Generated traffic often sends every token to its first expert, so that needs a usual size.
    sums, ends = counts.sum(2), {-1: "last", 0: "first"} if experts % 8 == 1 else {-1: "last"}
    for end, name in ends.items():
        top_k = np.unique(sums[sums > 0] / np.maximum(counts[..., end][sums > 0], 1) - 1)
        if sums.size > 2 and len(top_k) == 1 and top_k[0] in range(1, experts // 2):
            words = f"the {name} expert is a shared one or a total, and is left out"
            return _Finding(words, mended=np.delete(counts, end, 2))
    return None


def running_totals(trace: Trace, is_stated: bool = False) -> _Finding | None:
    """It `is_stated` if the file says that it has such. A counter falls only when it restarts."""
    counts, sums = trace.loads, trace.loads.sum((1, 2))
    fell = counts[1:] < counts[:-1]
    restarts, growth = fell.any((1, 2)), np.diff(sums)
    rises = ~restarts & (growth > 0) & (sums[:-1] > 0)
    if _TOTALS in trace.mends or not (rises.sum() > restarts.sum() or (is_stated and len(fell))):
        return None
    steps = np.diff(counts, axis=0, prepend=0)
    steps[1:][restarts] = anew = counts[1:][restarts]
    # After a restart, the counters that run again are mostly lower than they were.
    lower, running = (fell[restarts] & (anew > 0)).sum((1, 2)), (anew > 0).sum((1, 2))
    are_clear = (4 * lower >= running).all()
    if is_stated:
        unclear = _Finding("some of its counters fall while the others rise", is_fatal=True)
        return _Finding(_TOTALS, mended=steps) if are_clear else unclear
    # Growing traffic also only rises. But its steps are apart, so one's noise is gone in the next.
    at = np.flatnonzero(rises[1:] & rises[:-1])[:_ENOUGH_STEPS]
    echo, above_separate = evidence.echo(np.array([counts[at + n] for n in range(3)]))
    if echo < -0.25:
        return None
    are_totals = bool(above_separate > 3 and (steps[1:] != steps[1]).any())
    if are_totals and are_clear and (sums[1:][restarts] <= 2 * growth.max()).all():
        return _Finding(_TOTALS, mended=steps)
    return _Finding("the counts hardly ever fall, as with running totals", is_fatal=are_totals)


def _totals_within_steps(trace: Trace) -> _Finding | None:
    """Offsets into a list of tokens, or one counter for all layers."""
    counts = trace.loads
    for axis, name in ((2, "expert"), (1, "layer")):
        if counts.shape[axis] > 2 and np.diff(counts[:1], axis=axis).min() >= 0:
            parts = np.diff(counts, axis=axis, prepend=0)
            parts = parts[..., 1:] if parts.shape[2] % 2 and not parts[..., 0].any() else parts
            are_sound = parts.min() >= 0 and sums_are_equal(parts) and (parts != parts[:, :1]).any()
            if are_sound and not sums_are_equal(counts):
                return _Finding(f"totals from {name} to {name} are undone", mended=parts)
    return None


def _sorted(trace: Trace) -> _Finding | None:
    rows = trace.totals()
    gaps, shares = np.diff(rows), rows / rows.sum(1, keepdims=True)
    if len(np.unique(gaps)) < 8 or gaps.min() < 0 < gaps.max():
        return None
    layers_differ = rows.shape[1] >= 16 and np.abs(shares - shares[0]).sum(1).max() > 0.02
    return _Finding("each layer's counts are in order of size", is_fatal=layers_differ)


def _scaled(trace: Trace) -> _Finding | None:
    counts, most = trace.loads[:_ENOUGH_STEPS], trace.loads.max()
    if counts.dtype.kind == "f":
        return _Finding(_NOT_WHOLE)
    is_full = most in (2**7 - 1, 2**8 - 1, 2**15 - 1, 2**16 - 1) and (counts == most).mean() > 0.03
    if is_full and evidence.sums_disagree(counts):
        return _Finding(f"the counts stop at {most}, as in too small a type", is_fatal=True)
    is_varied = len(np.unique(counts[0])) > 8 or 0 < evidence.spread_of_sums(counts) < np.inf
    return _Finding(_MULTIPLES) if is_varied and np.gcd.reduce(counts, None) > 1 else None


def _numbered_otherwise(trace: Trace) -> _Finding | None:
    is_used = trace.totals() > 0
    if len(is_used) > 1 and is_used.sum(0).max() == 1 and is_used.sum(1).min() >= 8:
        return _Finding("each layer has other numbers for its experts", is_fatal=True)
    is_one_more = len(is_used) > 1 and is_used.shape[1] % 4 == 1 and is_used.mean() > 0.75
    if is_one_more and np.flatnonzero(~is_used.any(0)).tolist() == [0]:
        routing = None if trace.routing is None else np.maximum(trace.routing - 1, -1)
        return _Finding(
            "experts were numbered from 1", mended=trace.loads[..., 1:], routing=routing
        )
    return None


def part_of_the_load(trace: Trace) -> _Finding | None:
    """A part of the experts has another share in each layer, so the layers' sums confirm it."""
    totals, experts = trace.totals(), trace.loads.shape[2]
    idle_in_all, idle = (totals == 0).all(0).sum(), (totals == 0).sum(1)
    by_chance = experts * np.prod(idle / experts)
    is_block = idle_in_all > 2 * by_chance and 2 * idle_in_all >= idle.mean()
    if not (is_block or 2 * idle.min() >= experts) or totals.sum(1).min() < 10 * experts:
        return None
    words = f"{idle.min()} or more of the {experts} experts are idle in each layer"
    # A balancer's slots give a rank nearly the same share everywhere.
    noise = 0 if trace.is_by_slot else 3 * totals.sum(1).mean()
    is_part = idle.min() > 1 and totals.sum(1).var() > noise
    return _Finding(f"{words}, as when some ranks' counts are missing", is_fatal=is_part)


def _unequal_layers(trace: Trace) -> _Finding | None:
    is_so = evidence.sums_disagree(trace.loads)
    return _Finding("the layers do not count the same tokens") if is_so else None


def _flat(trace: Trace) -> _Finding | None:
    """As with forced balance, a column of batch sizes, or rows of counts taken for choices."""
    counts = trace.loads[:_ENOUGH_STEPS]
    is_top_1 = trace.is_from_ids and (trace.routing is None or trace.routing.shape[2] == 1)
    for each in (trace.totals(), counts) if counts.max() > 1 else (trace.totals(),):
        if ((each == 0) | (each == each.max(-1, keepdims=True))).all():
            return _Finding("all experts that have tokens have equally many", is_fatal=is_top_1)
    return None


def _identical(trace: Trace) -> _Finding | None:
    counts, totals = trace.loads[:_ENOUGH_STEPS], trace.totals()[:MOST_LAYERS]
    counts = counts[counts.any((1, 2))]
    if len(totals) > 1 and (totals == totals[0]).all():
        return _Finding("the layers are identical, as when they share one counter")
    if is_telling(counts[:1]) and 2 * len({step.tobytes() for step in counts}) <= len(counts):
        return _Finding("steps are identical, as when ranks count the same tokens")
    if evidence.most_have_a_twin(totals):
        return _Finding(_ALIKE)
    return _Finding(NOT_ROUTED) if evidence.stand_out_in_all_layers(totals) else None


def _smoothed(trace: Trace) -> _Finding | None:
    """A replay of such steps finds the load easier to foresee than it is."""
    return _Finding(_SMOOTH) if evidence.is_smooth(trace.loads[:_ENOUGH_STEPS]) else None


def steps_for_layers(trace: Trace) -> _Finding | None:
    """An expert's popularity lasts from step to step, but says nothing of another layer's."""
    counts = trace.loads[:_ENOUGH_STEPS, trace.loads.any((0, 2))]
    steps, layers, _ = counts.shape
    if layers == 1:
        could_be = steps <= MOST_LAYERS and sums_are_equal(counts[:, 0]) and not trace.is_from_ids
        is_so = could_be and not evidence.lasts(counts[:, 0])
        return _Finding(f"its {steps} steps look like layers") if is_so else None
    over_steps, by_chance = evidence.persistence(counts, 0), 4 / np.sqrt(counts[:, 1:].size)
    least = max(3 * abs(over_steps), min(by_chance, 0.25)) if steps > 1 else max(by_chance, 0.5)
    is_so = layers > MOST_LAYERS or least < evidence.persistence(counts, 1) < 1 - 1e-9
    return _Finding(f"its {layers:,} layers look like steps or tokens") if is_so else None


def _tokens(trace: Trace) -> _Finding | None:
    if trace.routing is None:
        return None
    ids = trace.routing[(trace.routing >= 0).any((1, 2))][:_ENOUGH_TOKENS]
    if evidence.repeats(ids).any():
        return _Finding("some tokens choose the same expert twice")
    if ids.max() >= evidence.MOST_EXPERTS or evidence.counts_up(ids[ids[:, 0, 0] >= 0, 0, 0]):
        return _Finding("its ids look like those of words, tokens or layers")
    if len(np.unique(ids.max(2))) > 3 and sums_are_equal(ids.reshape(-1, ids.shape[2])):
        return _Finding("all tokens' ids have the same sum, as counts would")
    # Real tokens hardly ever choose alike in all layers.
    if ids[0].size >= 12 and 1.5 * len({token.tobytes() for token in ids}) < len(ids):
        return _Finding("many tokens are there twice, as with cached prefixes or ranks' copies")
    return None


def _slots(trace: Trace) -> _Finding | None:
    """Experts in order do not load the ranks evenly by chance."""
    return _Finding(BY_SLOT) if trace.is_by_slot or evidence.is_level(trace.totals()) else None


_OF_COUNTS: tuple[_Check, ...] = (
    *(_ids, _a_mask, _a_placement, _labelled_rows, _a_total, _one_expert_more),
    *(running_totals, _totals_within_steps, _sorted, _scaled, _smoothed),
)
_OF_ALL: tuple[_Check, ...] = (
    *(_numbered_otherwise, part_of_the_load, _unequal_layers, _flat, _identical),
    *(steps_for_layers, _tokens, _slots),
)
