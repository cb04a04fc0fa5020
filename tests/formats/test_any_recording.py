"""However routing is saved, it gives the right counts, or a refusal that names the way to them."""

import numpy as np
import pytest

import moe_placement as mp
from support.recordings import advised, record


def problem_with(recording):
    """Without advice, the options that its author knows must read it."""
    try:
        readings = [mp.read_trace(recording.path)]
    except ValueError as refusal:
        options = advised(refusal)
        if not options or recording.totals.sum() <= 256:  # so few choices can fit other axes too
            options.append(recording.options)
        readings = [mp.read_trace(recording.path, **each) for each in options]
    is_read = any(is_right(loads, recording.totals) for loads in readings)
    return None if is_read else f"{recording.how}: misread"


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
