"""The commands that need only a trace."""

import itertools
import json

import numpy as np
import pytest

from moe_placement.allocation import exact_dynamic
from moe_placement.cli import main
from moe_placement.formats import read_placement


@pytest.fixture
def command(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(line, loads=None):
        if loads is not None:
            np.save("loads.npy", loads)
        assert main([*line.split(), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    return run


def test_replay_serves_a_window_before_it_sees_it(command):
    line = "replay loads.npy --ranks 2 --seconds-per-token 1 --seconds-per-copy 0.5"
    loads = [[[10, 10, 1, 1]]] * 3
    policies = command(line, loads)["policies"]
    assert policies["fixed"]["total_seconds"] == 60
    assert policies["guarded"]["total_seconds"] == 20 + 11 + 11 + 2 * 0.5
    assert policies["guarded"]["imbalance"] == pytest.approx(42 / 33)
    assert command(line + " --load-first")["policies"]["guarded"]["total_seconds"] == 34
    assert command(line + " --window 2")["windows"] == 2


def test_the_bound_is_close_below_the_optimum(command):
    loads = np.random.default_rng(0).integers(0, 60, (12, 1, 3))
    prices = "--seconds-per-token 1 --seconds-per-copy 2"
    result = command(f"replay loads.npy --ranks 9 {prices} --bound --load-first", loads)
    optimum = exact_dynamic(loads[:, 0], [2, 2, 2]).cost
    assert 0.8 * optimum < result["offline_bound_seconds"] <= optimum
    assert all(run["competitive_ratio"] >= 1 for run in result["policies"].values())


def test_the_example_prints_a_table_and_draws_a_page(tmp_path, capsys):
    assert main(["replay", "--example", "--report", str(tmp_path / "page.html")]) == 0
    rows = {line.split()[0]: line.split() for line in capsys.readouterr().out.splitlines()[-4:]}
    assert float(rows["guarded"][-1]) < min(float(rows[name][-1]) for name in ("fixed", "periodic"))
    assert (tmp_path / "page.html").read_text().count("data:image/png") == 3


def test_plan_reaches_the_known_optimum_and_replay_starts_from_it(command):
    loads = [[600, 560, 120, 120, 20, 10, 10, 10]]
    command("plan loads.npy --ranks 8 --spare-slots 8 -o plan.json", loads)
    assert read_placement("plan.json").placement.rank_loads(loads).max() == pytest.approx(590 / 3)
    result = command("replay loads.npy --ranks 8 --start plan.json --policy fixed")
    assert result["policies"]["fixed"]["latency_seconds"] == pytest.approx(590e-6 / 3)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("ranks", "width"), [(3, 3), (7, 1)])
def test_plan_matches_brute_force_over_many_steps(command, seed, ranks, width):
    loads = np.random.default_rng(seed).integers(1, 12, (10, 1, 5)) ** 2
    rows = itertools.combinations(range(5), width)
    every = [np.array(slots) for slots in itertools.combinations_with_replacement(rows, ranks)]
    best = min(
        (loads[:, 0] / np.bincount(slots.ravel()))[:, slots].sum(2).max(1).mean()
        for slots in every
        if len(np.unique(slots)) == 5
    )
    line = f"plan loads.npy --ranks {ranks} --spare-slots {ranks * width - 5} -o plan.json"
    assert command(line, loads)["peak_tokens"] == pytest.approx(best)


def test_plan_keeps_layer_numbers(command):
    loads = [[0] * 4, [9, 9, 1, 1], [1, 9, 9, 1], [0] * 4]
    command("plan loads.npy --ranks 2 -o plan.yaml", loads)
    assert read_placement("plan.yaml", 2).layer_ids == [1, 2]
    command("plan loads.npy --ranks 2 -o plan.json --format sglang")
    assert read_placement("plan.json", 2).placement.rank_loads(loads).max(1).tolist() == [
        0,
        10,
        10,
        0,
    ]
    command("plan loads.npy --ranks 2 -o plan.yaml --first-layer 3", loads[1:3])
    assert read_placement("plan.yaml", 2).layer_ids == [3, 4]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("replay absent.csv --ranks 2", "absent.csv: No such file"),
        ("replay zero.npy --ranks 2", "every count is zero"),
        ("replay loads.npy", "--ranks is required"),
        ("replay loads.npy --ranks 0", "--ranks must be"),
        ("replay loads.npy --ranks 99999999999", "over the limit"),
        ("replay loads.npy --ranks 2 --bound", "one slot per rank"),
        ("replay loads.npy --ranks 2 --seconds-per-copy nan", "--seconds-per-copy"),
        ("plan loads.npy --ranks 2 --spare-slots 50 -o x.json", "twice on a rank"),
        ("plan loads.npy --ranks 2 -o loads.npy", "overwrite the input"),
        ("plan loads.npy --ranks 2 -o nowhere/x.json", "does not exist"),
        ("report loads.npy", "is this a run log"),
    ],
)
def test_failures_are_one_line(tmp_path, monkeypatch, capsys, line, cause):
    monkeypatch.chdir(tmp_path)
    np.save("loads.npy", np.ones((2, 4)))
    np.save("zero.npy", np.zeros((2, 4)))
    assert main(line.split()) == 1
    out, error = capsys.readouterr()
    assert (out, error.count("\n")) == ("", 1)
    assert cause in error
