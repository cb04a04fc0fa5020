"""What would I gain? One answer, in tokens a second, from `replay`, `plan` and `report`."""

import json
from pathlib import Path

import numpy as np
import pytest

import moe_placement as mp
from benchmarks import published
from moe_placement.formats import write_placement
from support import models

CONFIG = published.DEEPSEEK_V3
# Two ranks. In order, the first has 800 of a step's 1,000 choices in each of 3 layers.
SKEWED = np.array([[[400, 400, 100, 100]] * 3] * 4)
BY_TOKEN = "--ranks 2 --seconds-per-token 1e-6 --seconds-per-copy 1e-9 --top-k 2"


def rates(result):
    return result["tokens_per_second_per_gpu"]


def drifting(steps=12, layers=3, experts=16, seed=0):
    rng = np.random.default_rng(seed)
    popularity = np.exp(rng.normal(0, 0.3, (steps, layers, experts)).cumsum(0))
    shares = popularity / popularity.sum(2, keepdims=True)
    return rng.multinomial(40_000, shares)


def test_the_figures_are_those_worked_out_by_hand(command):
    result = command(f"replay loads.npy {BY_TOKEN} --json", SKEWED)
    now, level = 250 / (3 * 800e-6), 250 / (3 * 500e-6)  # a GPU's share of 500 tokens
    expected = {"now": now} | dict.fromkeys(("round_robin", "eplb", "plan", "perfect"), level)
    assert {name: rates(result)[name] for name in expected} == pytest.approx(expected)
    answer = result["answer"]
    assert answer["verdict"].startswith("Counting the experts alone, a fixed plan")
    assert answer["verdict"].endswith("EPLB does as well.")
    assert answer["rows"]["plan"]["gain_range"] == pytest.approx([1.45, 1.75])
    assert "without attention" in answer["assumptions"][0]


def test_with_todays_throughput_only_the_change_is_predicted(command):
    result = command(f"replay loads.npy {BY_TOKEN} --throughput 25000 --json", SKEWED)
    assert rates(result)["now"] == pytest.approx(25_000)  # a step of 10 ms, of which 0.9 go
    assert rates(result)["plan"] == pytest.approx(250 / 9.1e-3)
    assert "alone" not in result["answer"]["verdict"]


def test_the_gpus_needed_and_the_time_between_tokens(command):
    loads = drifting(experts=64)
    line = "replay loads.npy --ranks 32 --spare-slots 32 --tokens-per-rank 200 --top-k 4 --json"
    rows = command(line + " --policy fixed", loads)["answer"]["rows"]
    for row in rows.values():
        assert row["seconds_between_tokens"] * row["tokens_per_second_per_gpu"] == pytest.approx(
            200
        )
        assert row["gpus_for_todays_traffic"] == pytest.approx(32 / row["gain"], abs=1.2)
        assert row["gain"] <= rows["perfect"]["gain"]
    assert rows["live"]["gpus_for_todays_traffic"] < rows["now"]["gpus_for_todays_traffic"] == 32


@pytest.mark.parametrize("options", ["", "--tokens-per-rank 8 --ranks-per-node 2 --top-k 2"])
def test_replay_and_plan_give_the_same_answer(command, options):
    line = f"loads.npy --ranks 4 --spare-slots 4 {options} --json"
    replayed, planned = command(f"replay {line}", drifting()), command(f"plan {line} -o plan.json")
    assert replayed["answer"] == planned["answer"]


def test_it_says_when_there_is_nothing_to_gain(command):
    level = np.random.default_rng(0).multinomial(400_000, [0.25] * 4, (4, 3))
    assert "nothing to gain" in command(f"replay loads.npy {BY_TOKEN}", level).split(":")[0]
    today = command(f"replay loads.npy {BY_TOKEN} --today eplb --json", SKEWED)
    assert "nothing to gain" in today["answer"]["verdict"]
    assert rates(today)["now"] == rates(today)["eplb"]


def test_a_plan_is_scored_on_traffic_that_it_has_not_seen(command):
    earlier, later = [500, 400, 70, 30], [500, 30, 70, 400]  # the plan joins experts 0 and 3
    loads = np.array([[earlier] * 3] * 2 + [[later] * 3] * 2)
    result = rates(command(f"plan loads.npy {BY_TOKEN} -o plan.json --json", loads))
    assert result["plan"] / result["now"] == pytest.approx(530 / 900)


@pytest.mark.parametrize("groups", ["", "--expert-groups 4"])
def test_on_a_total_eplb_packs_once_and_keeps_its_row(command, groups):
    line = "replay loads.npy --ranks 8 --ranks-per-node 4 --spare-slots 8 --exchange none --json"
    result = command(f"{line} --batch-size 4096 --top-k 2 {groups}", drifting(experts=32).sum(0))
    assert rates(result)["eplb"] == pytest.approx(rates(result)["plan"], rel=0.03)
    assert result["answer"]["rows"]["eplb"]["step_seconds"]["copies"] == 0
    assert not result["periodic_repeats"]


def test_the_order_of_spare_slots_changes_none_of_their_figures(command):
    line = "replay loads.npy --ranks 4 --batch-size 64 --top-k 2 --policy fixed --json"
    results = [command(f"{line} --spare-slots {x}", drifting()) for x in ("0,4,8", "8,4,0")]
    assert results[0]["answer"]["spare_slots"] == results[1]["answer"]["spare_slots"]
    assert [each["spare_slots"] for each in results[0]["answer"]["spare_slots"]] == [0, 4, 8]


def test_a_batch_that_looks_like_one_gpus_draws_a_hint(command):
    def hints(options):
        line = f"replay loads.npy --top-k 2 --policy fixed --json {options}"
        return "".join(command(line, drifting(steps=2, layers=1, experts=32))["answer"]["hints"])

    assert "fewer than the 8 ranks" in hints("--ranks 8 --batch-size 4")
    assert "give --tokens-per-rank 256" in hints("--ranks 32 --batch-size 256")
    assert not hints("--ranks 32 --tokens-per-rank 256") + hints("--ranks 8 --batch-size 256")


@pytest.mark.parametrize("name", published.PUBLISHED)
def test_the_published_deployments_are_predicted_within_a_quarter(command, name, tmp_path):
    deployment = published.PUBLISHED[name]
    line = " ".join(published.command_line(deployment, None, tmp_path))
    result = rates(command(f"replay {line} --two-batch-overlap"))
    assert result["eplb"] == pytest.approx(deployment.throughput, rel=0.25)
    assert result["eplb"] / result["now"] == pytest.approx(deployment.gain, rel=0.25)


def test_the_rest_of_a_step_dilutes_the_gain_and_grows_with_the_context(command):
    Path("config.json").write_text(json.dumps(published.DEEPSEEK_V3 | {"num_hidden_layers": 5}))
    line = "replay loads.npy --ranks 16 --model-config . --tokens-per-rank 64 --policy fixed --json"
    short, long = (
        command(f"{line} --context {n}", drifting(2, 2, 256))["answer"]["rows"]["perfect"]
        for n in (4000, 32_000)
    )
    assert 1 < long["gain"] < short["gain"]
    assert long["step_seconds"]["experts"] == short["step_seconds"]["experts"]
    more = long["step_seconds"]["attention"] - short["step_seconds"]["attention"]
    at_the_peak = 5 * 64 * 28_000 * 2 * (512 + 64) / 4.8e12  # reading an H200's cache
    assert at_the_peak < more < 1.5 * at_the_peak


def test_several_traces_and_a_range_of_steps(command):
    loads = drifting()
    np.save("first.npy", loads[:5])
    np.save("second.npy", loads[5:])
    line = "--ranks 4 --policy fixed --json"
    whole = rates(command(f"replay loads.npy {line}", loads))
    assert rates(command(f"replay first.npy second.npy {line}")) == whole
    second = rates(command(f"replay second.npy {line}"))
    for steps in ("5-11", "5:12", "5-"):
        assert rates(command(f"replay loads.npy --steps {steps} {line}")) == second != whole


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--steps 3-9", "has the steps 0-3"),
        ("--steps last", "--steps must be like"),
        ("--throughput nan", "--throughput must be a positive number"),
        ("--context 0", "--context"),
        ("--tokens-per-rank 8 --batch-size 8", "not both"),
        ("--two-batch-overlap", "needs --tokens-per-rank"),
        ("--today eplb --start start.json", "give one"),
        ("--model-config nobody/nothing", "no file or folder here, and the hub gave no config"),
    ],
)
def test_bad_options_are_named(command, options, cause):
    write_placement("start.json", mp.Placement.contiguous(3, 4, 2))
    assert cause in command(f"replay loads.npy --ranks 2 {options}", SKEWED, status=1)


@pytest.fixture
def served(command):
    """A run whose every pass has two hot experts that start on one rank. Returns its summary."""
    model, files = models.Routed(), {"log": "run.jsonl", "trace": "trace.safetensors"}
    runtime = mp.attach(model, devices=4, interval=2, cost=models.COST, **files)
    for seed in range(24):
        model(*models.batch(2000, seed, hot=[0, 1]))
    runtime.detach()
    return runtime.summary()


def test_a_report_answers_as_the_run_was_priced_and_as_its_trace_replays(command, served):
    def experts_seconds(result):
        rows = result["answer"]["rows"]
        return {name: 24 * row["step_seconds"]["experts"] for name, row in rows.items()}

    reported = command("report run.jsonl --json")
    seconds = experts_seconds(reported)
    assert seconds["now"] == pytest.approx(served["unmoved_seconds"])
    assert seconds["live"] == pytest.approx(served["placed_seconds"])
    replayed = experts_seconds(command("replay trace.safetensors --json"))  # with no option
    for name in ("now", "eplb", "plan"):
        assert replayed[name] == pytest.approx(seconds[name], rel=0.03)
    assert reported["answer"]["verdict"] in Path("run.html").read_text()


def test_a_rank_that_is_slow_only_at_the_end_changes_no_row_of_a_report(command, served):
    before = rates(command("report run.jsonl --json"))
    records = [json.loads(line) for line in Path("run.jsonl").read_text().splitlines()]
    records[-1]["cost"]["rank_speeds"] = [0.5, 1, 1, 1]
    Path("run.jsonl").write_text("".join(json.dumps(record) + "\n" for record in records))
    assert rates(command("report run.jsonl --json")) == before


def test_a_report_of_a_trace_points_to_a_replay_that_works(command, served):
    advice = command("report trace.safetensors", status=1).split("moe-placement ")[-1]
    command(advice.replace("--ranks R", "--ranks 4"))
    assert "tokens/s on a GPU" in Path("trace.html").read_text()
