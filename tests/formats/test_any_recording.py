"""However routing is saved, it gives the right counts, or a refusal that names the way to them."""

import re

import numpy as np
import pytest

import moe_placement as mp
from support.recordings import record


def problem_with(recording):
    try:
        loads = mp.read_trace(recording.path)
    except ValueError as refusal:
        named = set(re.findall(r"--(\w+)", str(refusal))) & recording.options.keys()
        for options in [*({name} for name in sorted(named)), named]:
            try:
                loads = mp.read_trace(recording.path, **{x: recording.options[x] for x in options})
            except ValueError:
                continue
            if is_right(loads, recording.totals):
                return None
        return f"{recording.how}: no option helps in: {refusal}"
    return None if is_right(loads, recording.totals) else f"{recording.how}: misread"


def is_right(loads, expected):
    """Dense layers may have rows of zeros, and experts that nobody chose may be missing."""
    totals = loads.sum(0)[loads.any((0, 2))]
    missing = expected.shape[1] - totals.shape[1]
    return missing >= 0 and np.array_equal(np.pad(totals, [(0, 0), (0, missing)]), expected)


@pytest.mark.parametrize(
    "seeds", [range(50), pytest.param(range(50, 2000), marks=pytest.mark.slow)], ids=len
)
def test_right_counts_or_the_option_that_gives_them(seeds, tmp_path):
    problems = filter(None, (problem_with(record(seed, tmp_path)) for seed in seeds))
    assert list(problems) == []
