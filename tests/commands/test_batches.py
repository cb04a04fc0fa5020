"""What `replay` and `plan` say of decode, and of how many slots to spare."""

import json

import numpy as np
import pytest

from moe_placement.cli import main
from moe_placement.formats import read_placement
from moe_placement.offline.batches import Batches

H200_READ, H200_CALL = 3 * 7168 * 2048 / 4.10e12, 20.2e-6


@pytest.fixture
def command(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # Every token chooses the experts 0 and 1, which are on one rank at first.
    np.savez("ids.npz", topk_ids=np.tile([0, 1], (4096, 1, 1)))
    np.save("totals.npy", np.random.default_rng(0).poisson(1e4 / np.arange(1, 33), (2, 32)))

    def run(line, status=0):
        assert main(line.split()) == status
        out, error = capsys.readouterr()
        return error if status else json.loads(out) if "--json" in line else out

    return run


def test_a_decode_pass_takes_as_long_as_its_busiest_rank_reads(command):
    line = "replay ids.npz --experts 8 --ranks 2 --batch-size 4 --gpu h200 --json"
    result = command(line)
    passes, call = 16 * result["windows"], H200_CALL + 0.068 * 4 * H200_READ
    assert result["in_order_seconds"] == pytest.approx(passes * (call + 2 * H200_READ))
    guarded = result["policies"]["guarded"]
    assert guarded["latency_seconds"] == pytest.approx(passes * (call + H200_READ), rel=0.05)
    assert (guarded["copies"], guarded["copy_seconds"]) == (2, result["seconds_per_copy"])
    assert any("the trace's own tokens" in note for note in result["notes"])
    assert command(line.replace("h200", "h100"))["in_order_seconds"] > result["in_order_seconds"]


@pytest.mark.parametrize("start", ["replay --policy guarded --report p.html", "plan -o p.json"])
def test_spare_slots_are_compared_beside_their_memory(command, start, tmp_path):
    line = f"{start} --ranks 8 --batch-size 8x3,2048 totals.npy --spare-slots"
    rows = command(f"{line} 0,8,16 --json")["spare_slots"]
    assert [row["spare_slots"] for row in rows] == [0, 8, 16]
    assert [row["bytes_per_rank"] for row in rows] == [n * 2 * 3 * 7168 * 2048 for n in range(3)]
    assert rows[1] == command(f"{line} 8 --json")["spare_slots"][0]
    assert rows[1]["latency_seconds"] < rows[0]["latency_seconds"]
    text = command(f"{line} 0,8")
    assert "has only totals" in text
    assert "over experts in order" in text
    assert "plan" in start or "over experts in order" in (tmp_path / "p.html").read_text()


def test_plan_parts_the_experts_that_decode_wakes(command):
    command("plan ids.npz --experts 8 --ranks 2 --batch-size 4 -o p.json")
    assert (read_placement("p.json").placement.slots[0] < 2).sum(1).tolist() == [1, 1]


def test_batches_are_made_of_the_traces_own_tokens():
    routing = np.arange(4096).reshape(-1, 1, 1) // 1024  # four stretches, each with its own expert
    for window in Batches([4, 8], np.ones((1, 1, 4)), routing, 1, 0):
        assert window[:, 0].tolist() == [[1] * 4, [2] * 4] * 8


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--batch-size 0", "--batch-size must be like"),
        ("--batch-size 4y3", "--batch-size must be like"),
        ("--batch-size 4 --top-k 99", "only 32 experts"),
        ("--batch-size 4 --load-first", "omit --batch-size"),
        ("--spare-slots 0,x", "--spare-slots must be"),
        ("--seconds-per-replica 1", "needs --batch-size"),
        ("--speeds 1,1,1", "3 numbers for 2 ranks"),
        ("--speeds 1,0", "--speeds needs a number"),
    ],
)
def test_bad_options_are_named(command, options, cause):
    assert cause in command(f"replay totals.npy --ranks 2 {options}", status=1)


def test_plan_parts_experts_that_are_chosen_together_in_small_batches(command):
    """All are equally popular, and a token's two are always neighbours."""
    np.savez(
        "pairs.npz", topk_ids=(2 * np.random.default_rng(0).integers(8, size=(4096, 1, 1)) + [0, 1])
    )
    command("plan pairs.npz --ranks 4 --batch-size 1 -o p.json")
    assert all(len(set(row // 2)) == 4 for row in read_placement("p.json").placement.slots[0])


def test_plan_joins_them_where_a_token_is_sent_once_to_a_rank(command):
    np.savez(
        "pairs.npz",
        topk_ids=np.random.default_rng(0).integers(8, size=(4096, 1, 1)) + np.array([0, 8]),
    )
    text = command("plan pairs.npz --ranks 4 --ranks-per-node 1 --exchange rank -o p.json")
    assert "A token is sent once to each rank (given)" in text
    assert all(len(set(row % 8)) == 2 for row in read_placement("p.json").placement.slots[0])


def test_plan_says_what_it_does_to_the_nodes_that_a_token_reaches(command, tmp_path):
    config = {
        "num_hidden_layers": 2,
        "n_routed_experts": 32,
        "num_experts_per_tok": 4,
        "n_group": 4,
        "topk_group": 2,
    }
    (tmp_path / "c.json").write_text(
        json.dumps(config | {"hidden_size": 64, "moe_intermediate_size": 64})
    )
    text = command("plan totals.npy --ranks 8 --ranks-per-node 2 --model-config c.json -o p.json")
    assert "A token is sent once to each node (assumed" in text
    assert "--expert-groups 4 keeps each group in one" in text
