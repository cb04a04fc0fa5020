"""What numbers can prove about themselves, given three facts about routing.

A token never chooses an expert twice. Every layer routes the same tokens, so a step's counts have
the same sum in each. And an expert's popularity lasts, but says nothing of another layer's.
"""

from __future__ import annotations

import itertools

import numpy as np

MOST_TOP_K, MOST_LAYERS, MOST_EXPERTS = 32, 128, 1024  # in any model
# Columns are ids if, were they independent, they would repeat this often in rows, and never do.
_TELLING_REPEATS = 12.0
_EQUAL_SUMS, _NEAR_SUMS = 1e-3, 0.05  # as shares of the larger sum
_SAMPLED_ROWS = 4096


def is_whole(array: np.ndarray) -> bool:
    return array.dtype.kind != "f" or bool((array == np.rint(array)).all())


def repeats(rows: np.ndarray) -> np.ndarray:
    """Whether each row of `rows` [..., n] has some value twice, other than -1."""
    ordered = np.sort(rows)
    return ((ordered[..., 1:] == ordered[..., :-1]) & (ordered[..., 1:] >= 0)).any(-1)


def proves_ids(ids: np.ndarray) -> bool:
    """Whether `ids` [tokens, layers, top_k], without filler, differ in rows beyond all chance."""
    if ids.shape[2] > MOST_TOP_K or repeats(ids).any():
        return False
    expected = 0.0
    for layer in ids.swapaxes(0, 1):
        layer = layer[(np.diff(layer, axis=0, prepend=-1) != 0).any(1)]  # as warm-up adds nothing
        layer = np.unique(layer[:: 1 + len(layer) // _SAMPLED_ROWS], axis=0)
        if len(layer) > 1:
            bins = int(layer.max()) + 1
            seen = np.array([np.bincount(each[each >= 0], minlength=bins) for each in layer.T])
            expected += ((seen.sum(0) ** 2).sum() - (seen**2).sum()) / 2 / (len(layer) - 1)
        if expected >= _TELLING_REPEATS:
            return True
    return False


def spread_of_sums(counts: np.ndarray) -> float:
    """How far layers with any load differ in a step's sum, for `counts` [..., layers, experts].

    It is infinite if no step has two such layers.
    """
    sums = counts.sum(-1, dtype=np.float64)
    least, most = np.where(sums > 0, sums, np.inf).min(-1), sums.max(-1)
    is_telling = (sums > 0).sum(-1) > 1
    return float(np.max(1 - least[is_telling] / most[is_telling])) if is_telling.any() else np.inf


def sums_are_equal(counts: np.ndarray, within: float = _EQUAL_SUMS) -> bool:
    return spread_of_sums(counts) <= within


def sums_agree(counts: np.ndarray) -> bool:
    """Equal, or as near as sampling or a few dropped tokens leave them, but nearer than chance."""
    spread = spread_of_sums(counts)
    if not _EQUAL_SUMS < spread <= _NEAR_SUMS:
        return spread <= _EQUAL_SUMS
    sums = np.ma.masked_equal(counts.sum(-1, dtype=np.float64), 0)
    by_chance = counts.shape[-1] * counts.var(-1).mean()
    return bool(sums.var(-1).mean() <= max(9 * sums.mean(), by_chance / 25))


def sums_disagree(counts: np.ndarray) -> bool:
    return _NEAR_SUMS < spread_of_sums(counts) < np.inf


def orders_with_equal_sums(array: np.ndarray) -> list[tuple[int, ...]]:
    """Those of its axes in which `array` could be counts [..., layers, experts]."""
    return [
        order
        for order in itertools.permutations(range(array.ndim))
        if sums_are_equal(turned := array.transpose(order))
        and turned.shape[-1] > 1
        and (turned != turned[..., :1, :]).any()
    ]


def is_level(counts: np.ndarray) -> bool:
    """Whether, for some number of ranks, `counts` [layers, slots] load them alike beyond chance."""
    counts = np.unique(counts[counts.any(1)], axis=0)
    layers, slots = counts.shape
    return any(
        counts.reshape(layers, ranks, -1).sum(2).var(1).sum()
        < counts.var(1).sum() * slots / ranks / 5
        for ranks in range(2, slots // 2 + 1)
        if slots % ranks == 0 and layers * (ranks - 1) >= 14
    )


def counts_up(column: np.ndarray) -> bool:
    """As a label does: by ones, and after its highest from its lowest again."""
    gaps, (_, times) = np.diff(column), np.unique(column, return_counts=True)
    is_even = len(times) > 2 and len(column) > 5 and 2 * times[:-1].min() >= times.max()
    return bool(is_even and np.isin(gaps, [0, 1, 1 - len(times)]).all())


def names_experts(rows: np.ndarray) -> bool:
    """Whether each of `rows` [n, m] has most numbers up to the highest, and none twice."""
    has_most = 8 <= rows.shape[1] <= rows.max() + 1 <= 2 * rows.shape[1]
    return has_most and is_whole(rows) and not repeats(rows).any()


def most_have_a_twin(counts: np.ndarray) -> bool:
    """Whether most rows of `counts` [layers, experts] favour the same experts as some other."""
    counts = counts[counts.std(1) > 0]
    if min(counts.shape) < 2 or counts.shape[1] < 16:
        return False
    return bool(np.median((np.corrcoef(np.sqrt(counts)) - np.eye(len(counts))).max(1)) > 0.9)


def stand_out_in_all_layers(counts: np.ndarray) -> bool:
    """Whether, beyond chance, some experts of `counts` [layers, experts] lead, or never vary."""
    layers, experts = counts.shape
    places = [experts - np.searchsorted(np.sort(layer), layer) for layer in counts]  # 1 is first
    by_chance = experts * (np.max(places, 0).min() / experts) ** layers
    is_constant = (counts == counts[0]).all(0) & (counts[0] >= 100)
    return bool(by_chance < 1e-3 or (layers > 2 and 1 < is_constant.sum() <= experts // 2))


def is_smooth(counts: np.ndarray) -> bool:
    """Whether the steps of `counts` [steps, layers, experts] lack the noise of separate tokens."""
    counts = counts[counts.any((1, 2))]
    sizes = counts.sum((1, 2))
    if counts[1:].size < 256 or counts.mean() < 4 or (counts == counts[0]).all():
        return False
    # The root of a count varies by about a quarter, whatever its size.
    roots = np.sqrt(counts / sizes[:, None, None])
    by_chance = (1 / sizes[1:] + 1 / sizes[:-1]) / 4 * np.count_nonzero(counts[1:], (1, 2))
    return bool(np.median((np.diff(roots, axis=0) ** 2).sum((1, 2)) / by_chance) < 1 / 3)


def lists_every_expert(array: np.ndarray) -> bool:
    """Whether each row, or each entry of the first axis, has every number from 0 to the highest.

    A placement does, and so does a ranking of all the experts.
    """
    experts = int(array.max()) + 1
    for rows in (array.reshape(-1, array.shape[-1]), array.reshape(len(array), -1)):
        if array.min() == 0 and 4 <= experts <= rows.shape[1] <= 2 * experts:
            different = 1 + np.count_nonzero(np.diff(np.sort(rows)), axis=1)
            if (different == experts).all():
                return True
    return False


def concentration(ids: np.ndarray, axis: int) -> float:
    """The chance that two tokens' choices are equal, if they share their index on `axis`.

    `ids` is [..., top_k]. The chance is highest for the axis of the layers.
    """
    groups = np.moveaxis(ids, axis, 0).reshape(ids.shape[axis], -1, ids.shape[-1])
    equal = pairs = 0
    for rows in groups[:: 1 + len(groups) // MOST_LAYERS]:
        rows = rows[(rows >= 0).any(1)]
        counts, each = np.bincount(rows[rows >= 0]), (rows >= 0).sum(1)
        equal += int(counts @ (counts - 1))
        pairs += int(each.sum() ** 2 - each @ each)
    return equal / pairs if pairs else 0.0


def persistence(counts: np.ndarray, axis: int) -> float:
    """The correlation of `counts` [..., experts] between neighbours along `axis`."""
    centred = np.moveaxis(counts - counts.mean(-1, keepdims=True), axis, 0)
    size = np.sqrt((centred[1:] ** 2).sum() * (centred[:-1] ** 2).sum())
    return float((centred[1:] * centred[:-1]).sum() / size) if size else 0.0


def echo(counts: np.ndarray) -> tuple[float, float]:
    """How one change of the shares correlates with the next, in `counts` [3, n, layers, experts].

    Separate steps give about -0.5, and less if they differ in size. Running totals give 0 or more.
    The second result is how many standard errors the first is above what separate steps would give.
    """
    sizes = counts.sum((2, 3), keepdims=True)
    noise = np.sqrt(1 / sizes[1:] + 1 / sizes[:-1])
    if not (found := persistence(np.diff(np.sqrt(counts / sizes), axis=0) / noise, 0)):
        return 0.0, 0.0
    if_separate = -(1 / sizes[1] / noise.prod(0)).mean()
    return found, (found - if_separate) * np.sqrt(counts[0, ..., 1:].size)


def lasts(counts: np.ndarray) -> bool:
    """Whether the steps of `counts` [steps, experts] favour the same experts, beyond chance."""
    counts = counts[counts.any(1)]
    is_constant = (counts == counts[0]).all()
    return bool(is_constant or persistence(counts, 0) >= min(0.6, 4 / np.sqrt(counts[1:].size)))
