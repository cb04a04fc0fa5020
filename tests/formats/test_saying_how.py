"""A reader takes people's own names, and tells how it read a file and what it left out."""

import json

import numpy as np
import pytest

import moe_placement as mp
from moe_placement.cli import main

IDS = np.random.default_rng(0).random((200, 3, 16)).argsort(2)[..., :4]
TOTALS = (IDS[..., None] == np.arange(16)).sum((0, 2))


@pytest.fixture
def said(tmp_path, capsys):
    """The line in which a command tells how it read `path`."""

    def run(command, path, *options):
        output = ["-o", str(tmp_path / "plan.json")] * (command == "plan")
        assert main([command, str(path), "--ranks", "2", *output, *options]) == 0
        (line,) = [x for x in capsys.readouterr().out.splitlines() if x.startswith("Read as")]
        return line

    return run


def write_log(path, ids):
    records = [{"type": "meta", "model": "tiny"}] + [
        {"token_idx": token, "layer": layer, "topk_ids": ids[token, layer].tolist(), "us": 7}
        for token, layer in np.ndindex(ids.shape[:2])
    ]
    path.write_text("".join(json.dumps(record) + "\n" for record in records))
    return path


@pytest.mark.parametrize("command", ["replay", "plan"])
def test_warm_up_is_left_out_and_named_with_all_else_that_is(command, said, tmp_path):
    path = write_log(tmp_path / "log.jsonl", np.concatenate([IDS[7:8].repeat(256, 0), IDS]))
    line = said(command, path)
    for part in ("ids='topk_ids'", "256 warm-up tokens of 456", "'us'", "1 other record"):
        assert part in line
    assert "warm-up" not in said(command, path, "--keep-warm-up")


def test_warm_up_can_be_kept(tmp_path, caplog):
    path = write_log(tmp_path / "log.jsonl", np.concatenate([IDS[7:8].repeat(256, 0), IDS]))
    assert np.array_equal(mp.read_trace(path).sum(0), TOTALS)
    assert "256 warm-up tokens" in caplog.text
    dummies = 256 * (IDS[7, ..., None] == np.arange(16)).sum(1)
    assert np.array_equal(mp.read_trace(path, keep_warm_up=True).sum(0), TOTALS + dummies)


def test_a_model_that_repeats_itself_later_is_not_warming_up(tmp_path):
    np.save(path := tmp_path / "topk_ids.npy", np.concatenate([IDS, IDS[7:8].repeat(256, 0)]))
    assert mp.read_trace(path).sum() == 456 * 3 * 4


def test_any_tidy_table_is_read_by_its_own_names(said, tmp_path):
    rows = [
        f"{gpu};{expert};{layer};{count if gpu else 1};0.5"
        for gpu in range(2)
        for (layer, expert), count in np.ndenumerate(TOTALS - 1)
    ]
    (path := tmp_path / "t.csv").write_text("\n".join(["Karte;Nr;Schicht;Anzahl;Zeit", *rows]))
    with pytest.raises(ValueError, match=r"'Karte', 'Nr', 'Schicht'.*layer=Schicht"):
        mp.read_trace(path)
    names = "layer=Schicht,expert=Nr,count=Anzahl"
    with pytest.raises(ValueError, match=r"layer 0 has several counts for expert 0 .*=Karte"):
        mp.read_trace(path, columns=names)
    assert np.array_equal(mp.read_trace(path, columns=names + ",sum=Karte"), TOTALS[None])
    assert mp.read_trace(path, columns=names + ",step=Karte").shape == (2, 3, 16)
    assert said("plan", path, "--columns", names + ",sum=Karte").endswith("the column 'Zeit'")


def test_other_arrays_are_named(said, tmp_path):
    np.savez(path := tmp_path / "t.npz", expert_counts=TOTALS, latency=np.ones(3))
    assert said("replay", path) == (
        "Read as counts [layers, experts], under 'expert_counts'. Left out: 'latency'"
    )


@pytest.mark.parametrize("steps", [1, 20])
def test_layers_before_steps_are_asked_about(steps, tmp_path):
    rng = np.random.default_rng(0)
    counts = rng.multinomial(500, rng.dirichlet(np.ones(64), 6), (steps, 6))
    np.save(path := tmp_path / "counts.npy", counts.swapaxes(0, 1))
    with pytest.raises(ValueError, match="--axes layers,steps,experts"):
        mp.read_trace(path)
    assert np.array_equal(mp.read_trace(path, axes="layers,steps,experts"), counts)


def test_padding_among_the_ids_is_asked_about(tmp_path):
    padded = np.pad(IDS, [(0, 0), (0, 0), (0, 1)], constant_values=-1)
    padded[::2, :, 3:] = [-1, 16]
    np.save(path := tmp_path / "topk_ids.npy", padded)
    with pytest.raises(ValueError, match="--filler 16 reads it"):
        mp.read_trace(path)
    assert mp.read_trace(path, filler=16).sum() == (padded[..., :4] >= 0).sum()


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(
    "draw",
    [
        lambda rng: rng.normal(size=(200, 3, 16)),
        lambda rng: rng.dirichlet(np.ones(16), (200, 3)),
        lambda rng: rng.integers(50_000, size=(8, 512)),
        lambda rng: rng.random((6, 64)).argsort(1),
        lambda rng: rng.random((6, 8, 8)).reshape(6, 64).argsort(1).reshape(6, 8, 8),
        lambda rng: rng.gamma(2, 40, (50, 6, 8)),
    ],
    ids=["logits", "probabilities", "input ids", "a placement", "one by rank", "latencies"],
)
def test_what_is_neither_counts_nor_ids_is_taken_for_neither(draw, seed, tmp_path):
    np.save(path := tmp_path / "data.npy", draw(np.random.default_rng(seed)))
    with pytest.raises(ValueError, match="write_trace"):
        mp.read_trace(path)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"columns": "layers"}, "--columns must be like"),
        ({"columns": "layer=a,layer=b"}, "at most once"),
        ({"columns": {"count": "n"}}, "--columns names 'n', but it has 'counts'"),
        ({"columns": "count=counts", "holds": "ids"}, "the options disagree"),
        ({"filler": 1.5}, "--filler"),
    ],
)
def test_bad_options_are_named(options, cause, tmp_path):
    np.savez(path := tmp_path / "t.npz", counts=TOTALS)
    with pytest.raises((ValueError, TypeError), match=cause):
        mp.read_trace(path, **options)
