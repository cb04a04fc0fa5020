"""What is not plain counts is mended or refused, under any name. What is, is left alone."""

import json

import numpy as np
import pytest

import moe_placement as mp
from moe_placement.formats.trace_files.detection import read_numbered_trace
from moe_placement.formats.trace_files.options import ReadOptions
from support.counting import by_slot, choices, counted, level_map
from support.recordings import advised

IDS = choices(2400)
STEPS = counted(IDS, steps=12)
TOTAL = STEPS.sum(0, keepdims=True)
RNG = np.random.default_rng(0)
HELD = RNG.random((4, 32)).argsort(1)


def as_npz(folder, counts):
    np.savez(folder / "t.npz", loads=counts)
    return read_numbered_trace(folder / "t.npz")


def as_told(folder, counts):
    np.save(folder / "t.npy", counts)
    return read_numbered_trace(folder / "t.npy", ReadOptions(axes="steps,layers,experts"))


def as_csv(folder, counts):
    rows = [f"{t},{n},{e},{count}" for (t, n, e), count in np.ndenumerate(counts)]
    (folder / "t.csv").write_text("\n".join(["step,layer,expert,count", *rows]))
    return read_numbered_trace(folder / "t.csv")


def as_records(folder, counts):
    (folder / "t.jsonl").write_text(
        "".join(json.dumps({"counts": x}) + "\n" for x in counts.tolist())
    )
    return read_numbered_trace(folder / "t.jsonl")


@pytest.fixture(params=[as_npz, as_told, as_csv, as_records])
def read(request, tmp_path):
    return lambda counts: request.param(tmp_path, counts)


def beside(counts, column):
    return np.dstack([counts, np.broadcast_to(column, counts.shape[:2])])


MENDED = {
    "running totals": (STEPS.cumsum(0), STEPS),
    "three of them": (STEPS[:3].cumsum(0), STEPS[:3]),
    "with a restart": (np.concatenate([x.cumsum(0) for x in np.split(STEPS, [7])]), STEPS),
    "with an idle spell": (STEPS.cumsum(0)[[0, 1, 2, 3, 3, 3, *range(4, 12)]], STEPS),
    "each expert's end": (STEPS.cumsum(2), STEPS),
    "offsets from zero": (np.pad(STEPS.cumsum(2), [(0, 0), (0, 0), (1, 0)]), STEPS),
    "one counter for all layers": (STEPS.cumsum(1), STEPS),
    "a column of totals": (beside(STEPS, STEPS.sum(2)), STEPS),
    "a shared expert": (beside(STEPS, 200), STEPS),
    "a row of totals": (np.hstack([STEPS, STEPS.sum(1, keepdims=True)]), STEPS),
    "experts from 1": (np.pad(STEPS, [(0, 0), (0, 0), (1, 0)]), STEPS),
    "a last step of totals": (np.concatenate([STEPS, TOTAL]), STEPS),
    "a first step of totals": (np.concatenate([TOTAL, STEPS]), STEPS),
    "a first column of totals": (np.roll(beside(STEPS, STEPS.sum(2)), 1, 2), STEPS),
    "a shared expert first": (np.roll(beside(STEPS, 200), 1, 2), STEPS),
}


@pytest.mark.parametrize("kind", MENDED)
def test_what_is_certain_is_mended_aloud(read, kind):
    trace = read(MENDED[kind][0])
    np.testing.assert_array_equal(trace.loads, MENDED[kind][1])
    assert "Mended" in trace.in_words() and not trace.doubts


REFUSED = {
    "who holds an expert": (1 * (np.arange(8)[:, None, None] == HELD // 4), "mask"),
    "who is kept": (1 * (HELD[None] < 16), "mask"),
    "a placement": (HELD[None], "placement"),
    "one rank's experts": (STEPS * (np.arange(32) // 8 == 1), "idle"),
    "those dealt to it in turn": (STEPS * (np.arange(32) % 4 == 3), "idle"),
    "those of its slots": (STEPS * (HELD < 8), "idle"),
    "all ranks but one": (STEPS * (np.arange(32) // 4 != 2), "idle"),
    "the hottest only": (TOTAL * (TOTAL.argsort().argsort() >= 22), "idle"),
    "numbers that run on through the layers": (
        np.einsum("tle,lm->tlme", STEPS, np.eye(4, dtype=int)).reshape(12, 4, -1),
        "other numbers",
    ),
    "totals of which one rank's restarted": (
        (3 * STEPS[::-1]).cumsum(0) + np.concatenate([x.cumsum(0) for x in np.split(STEPS, [9])]),
        "running totals",
    ),
    "sorted by size": (np.sort(STEPS)[..., ::-1], "order of size"),
    "the layer's number first": (beside(STEPS, np.arange(4))[..., [32, *range(32)]], "label"),
    "pairs": (np.dstack([HELD.T, np.take_along_axis(TOTAL[0], HELD, 1).T]), "label"),
    "bytes that filled up": (np.minimum(TOTAL, 255), "too small a type"),
}


@pytest.mark.parametrize("kind", REFUSED)
def test_what_would_give_a_wrong_plan_is_refused(read, kind):
    counts, cause = REFUSED[kind]
    with pytest.raises(ValueError, match=rf"{cause}.*mp\.write_trace$"):
        read(counts)


DOUBTED = {
    "two dumps of a counter": (STEPS[:2].cumsum(0), "running totals"),
    "the same dump again": (TOTAL.repeat(4, 0), "steps are identical"),
    "one list for all layers": (STEPS[:, :1].repeat(4, 1), "layers are identical"),
    "ranks' equal counts, added": (4 * STEPS, "share a factor"),
    "steps and layers on one axis": (counted(IDS, steps=3).reshape(1, 12, 32), "same experts"),
    "forced balance": (0 * TOTAL + 64, "equally many"),
    "a layer with dropped tokens": (STEPS // np.array([1, 1, 2, 1])[:, None], "same tokens"),
    "padding for more experts": (np.pad(STEPS, [(0, 0), (0, 0), (0, 32)]), "idle"),
    "slots under a balancer": (by_slot(STEPS, level_map(TOTAL[0], 8, spare=True)), "by slot"),
    "a sliding window": (sum(np.roll(STEPS, n, 0) for n in range(5)), "sliding window"),
    "totals with the newest first": (STEPS.cumsum(0)[::-1], "or totals"),
    "the mean so far": (STEPS.cumsum(0) // np.arange(1, 13)[:, None, None], "moving average"),
    "counts padded for a kernel": (-(-STEPS // 64) * 64, "share a factor"),
    "padding that goes to expert 0": (STEPS + 300 * (np.arange(32) == 0), "padding"),
    "a shared expert on each rank": (np.insert(STEPS, range(4, 33, 4), 25, 2), "shared"),
    "one layer's steps": (STEPS[:, 0][None], "look like steps"),
}


@pytest.mark.parametrize("kind", DOUBTED)
def test_what_may_be_right_is_kept_with_a_doubt(read, kind):
    trace = read(DOUBTED[kind][0])
    np.testing.assert_array_equal(trace.loads, DOUBTED[kind][0])
    assert DOUBTED[kind][1] in " ".join(trace.doubts)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize(
    "sizes",
    [[1] * 300, [2, 3, 2000, 4, 1500], [1000, 1800, 3000], [100, 200, 400, 800, 1600], [64] * 20],
    ids=["single tokens", "decode and prefill", "growing", "doubling", "steady"],
)
def test_real_traffic_draws_no_remark(tmp_path, sizes, seed, order):
    counts = counted(choices(sum(sizes), seed=seed), steps=np.cumsum(sizes)[:-1])[::order]
    trace = as_npz(tmp_path, counts)
    np.testing.assert_array_equal(trace.loads, counts)
    assert not (trace.mends or trace.doubts)


@pytest.mark.parametrize("sizes", [[17, 151, 470], [3, 122, 244], [48, 412, 1001]])
def test_traffic_that_grows_steeply_is_not_taken_for_totals(tmp_path, sizes):
    for seed in range(20):
        counts = counted(choices(sum(sizes), seed=seed), steps=np.cumsum(sizes)[:-1])
        np.testing.assert_array_equal(as_npz(tmp_path, counts).loads, counts)


def test_ids_are_not_counts_whoever_says_so(tmp_path):
    np.testing.assert_array_equal(as_npz(tmp_path, IDS).loads.sum(0), TOTAL[0])
    for read in (as_told, as_csv):
        with pytest.raises(ValueError, match="that tokens chose"):
            read(tmp_path, IDS[:400])


def test_a_name_does_not_vouch_for_the_axes(tmp_path):
    with pytest.raises(ValueError, match="look like steps") as refusal:
        as_npz(tmp_path, STEPS.swapaxes(0, 1))
    (options,) = advised(refusal.value)
    np.testing.assert_array_equal(mp.read_trace(tmp_path / "t.npz", **options), STEPS)


def test_an_option_does_not_either(tmp_path):
    with pytest.raises(ValueError, match="--axes steps,experts,layers reads it as 12 steps"):
        as_told(tmp_path, STEPS.swapaxes(1, 2))


@pytest.mark.parametrize(
    "content",
    [
        "".join(f"{t},{n},{','.join(map(str, IDS[t, n]))}\n" for t, n in np.ndindex(600, 3)),
        json.dumps(
            [[n, e] for token in IDS[:600].tolist() for n, x in enumerate(token) for e in x]
        ),
        json.dumps({"loads": "none"}),
    ],
    ids=["no header", "pairs of layer and expert", "no array"],
)
def test_no_advice_is_better_than_wrong_advice(tmp_path, content):
    (path := tmp_path / "t").write_text(content)
    with pytest.raises(ValueError, match=r"mp\.write_trace$") as refusal:
        mp.read_trace(path)
    assert "--" not in str(refusal.value)


@pytest.mark.parametrize("missing", ["", "#N/A", "inf"])
@pytest.mark.parametrize("line", [0, 200])
def test_a_missing_step_is_no_step_of_its_own(tmp_path, missing, line):
    rows = [[t, n, e, count] for (t, n, e), count in np.ndenumerate(STEPS)]
    rows[line][0] = missing
    text = "\n".join(",".join(map(str, row)) for row in [["step,layer,expert,count"], *rows])
    (path := tmp_path / "t.csv").write_text(text)
    with pytest.raises(ValueError, match=r"line \d+: "):
        mp.read_trace(path)


def test_the_way_out_takes_counts_or_ids(tmp_path, caplog):
    mp.write_trace(path := tmp_path / "t", STEPS.astype(float), layer_ids=np.arange(3, 7))
    trace = read_numbered_trace(path)
    assert (trace.loads.tolist(), trace.layer_ids) == (STEPS.tolist(), [3, 4, 5, 6])
    mp.write_trace(path, ids=IDS.tolist(), experts=40)
    trace = read_numbered_trace(path, ReadOptions(step_tokens=200))
    np.testing.assert_array_equal(trace.loads, counted(IDS, 40, 12))
    assert np.array_equal(trace.routing, IDS) and trace.layer_ids is None
    np.testing.assert_array_equal(mp.read_trace(tmp_path / "t.1"), STEPS)
    (warning,) = [record for record in caplog.records if record.levelname == "WARNING"]
    assert "8 or more of the 40 experts are idle" in warning.message


def test_the_way_out_warns_but_has_the_last_word(tmp_path, caplog):
    mp.write_trace(path := tmp_path / "t", counts := STEPS.cumsum(0))
    assert "running totals" in caplog.text
    np.testing.assert_array_equal(mp.read_trace(path), counts)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({}, "either"),
        ({"counts": STEPS, "ids": IDS}, "either"),
        ({"counts": STEPS / 7}, "whole"),
        ({"counts": -STEPS}, "negative"),
        ({"ids": IDS[0]}, "tokens, layers, top_k"),
        ({"ids": IDS, "experts": 8}, "experts"),
        ({"counts": STEPS, "layer_ids": [1, 2]}, "4 different layer"),
    ],
)
def test_the_way_out_writes_nothing_wrong(tmp_path, arguments, cause):
    with pytest.raises(ValueError, match=cause):
        mp.write_trace(tmp_path / "t", **arguments)
    assert not list(tmp_path.iterdir())
