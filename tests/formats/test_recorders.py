"""What recorders leave: several files, ranks, slots, counters and caches."""

import json

import numpy as np
import pytest
import safetensors.numpy
import torch

import moe_placement as mp
from moe_placement.formats.run_log import read_run_log
from moe_placement.formats.trace_files.detection import read_numbered_trace
from support.counting import by_slot, choices, counted, level_map

IDS = choices(2400)
STEPS = counted(IDS, steps=12)
HALVES = counted(IDS, steps=24).reshape(12, 2, 4, 32).swapaxes(0, 1)  # of two ranks
IN_ORDER = np.tile(np.arange(32), (4, 1))


def write_lines(path, records):
    path.write_text("".join(json.dumps(record) + "\n" for record in records))
    return path


def sglang(folder, ranks, held=IN_ORDER):
    for rank, steps in enumerate(ranks):
        records = [
            {"forward_pass_id": n, "rank": rank, "global_physical_count": torch.tensor(step)}
            for n, step in enumerate(steps)
        ]
        content = {"records": records, "last_physical_to_logical_map": torch.tensor(held)}
        torch.save(content, folder / f"recorder_17.5_{rank}.pt")
    return folder


def tensorrt(folder, ranks):
    (folder / "meta_info.json").write_text(json.dumps({"num_experts": ranks[0].shape[2]}))
    for rank, steps in enumerate(ranks):
        rows = {f"{t}_{n}": steps[t, n].copy() for t, n in np.ndindex(steps.shape[:2])}
        safetensors.numpy.save_file(rows, folder / f"rank{rank}.safetensors")
    return folder


def timed_dumps(folder, ranks):
    for rank, steps in enumerate(ranks):
        for n, step in enumerate(steps):
            write_lines(folder / f"rank{rank}_at_{8 + n / 4}.json", [{"counts": step.tolist()}])
    return folder


def numpy_dumps(folder, ranks):
    for rank, steps in enumerate(ranks):
        for n, step in enumerate(steps):
            np.save(folder / f"load_{n}_gpu{rank}.npy", step)
    return folder


def a_table(folder, ranks):
    rows = [",".join(map(str, (*at, n))) for at, n in np.ndenumerate(np.array(ranks))]
    (folder / "t.csv").write_text("\n".join(["ep_rank,step,layer,expert,count", *rows]))
    return folder / "t.csv"


def scrape(ranks, step, kind="gauge"):
    lines = [f"# TYPE moe_tokens {kind}", "up 1"] + [
        f'moe_tokens{{engine="{rank}",layer="{n}",expert_id="{e}"}} {count:e}'
        for (rank, n, e), count in np.ndenumerate(np.array(ranks)[:, step])
    ]
    return "\n".join(lines) + "\n"


def scrapes(folder, ranks):
    (folder / "metrics").write_text("".join(scrape(ranks, n) for n in range(len(ranks[0]))))
    return folder / "metrics"


def scraped_files(folder, ranks):
    for n in range(len(ranks[0])):
        (folder / f"{n}.prom").write_text(scrape(ranks, n))
    return folder


def restarting(steps, at):
    return np.concatenate([part.cumsum(0) for part in np.split(steps, [at])])


@pytest.mark.parametrize(
    "save", [sglang, tensorrt, timed_dumps, numpy_dumps, a_table, scrapes, scraped_files]
)
@pytest.mark.parametrize(
    ("ranks", "said"),
    [
        (HALVES, "Read as"),
        ([STEPS * (np.arange(32) // 16 == rank) for rank in range(2)], "Read as"),
        ([STEPS] * 4, "counted once"),
        ([*HALVES, *HALVES], "counted once"),
        ([restarting(HALVES[0], 4), restarting(HALVES[1], 9)], "running totals"),
    ],
    ids=["own tokens", "own experts", "the same tokens", "in pairs", "counters that restart"],
)
def test_ranks_add_up_to_the_load(tmp_path, save, ranks, said):
    trace = read_numbered_trace(save(tmp_path, ranks))
    np.testing.assert_array_equal(trace.loads, STEPS)
    assert said in trace.in_words()


def test_two_scrapes_of_a_counter_are_enough(tmp_path):
    totals = [STEPS.cumsum(0)]
    (path := tmp_path / "metrics").write_text("".join(scrape(totals, n, "counter") for n in (0, 1)))
    trace = read_numbered_trace(path)
    np.testing.assert_array_equal(trace.loads, STEPS[:2])
    assert trace.left_out == ("'up'",)
    path.write_text("".join(path.read_text().splitlines(keepends=True)[:-50]))
    with pytest.raises(ValueError, match="fall while the others rise"):
        mp.read_trace(path)


@pytest.mark.parametrize("of_ids", [False, True])
def test_records_of_ranks_that_saw_the_same_tokens(tmp_path, of_ids):
    rows = [{"layer": n, "topk_ids": IDS[t, n].tolist()} for t, n in np.ndindex(200, 4)]
    rows = rows if of_ids else [{"counts": step} for step in STEPS.tolist()]
    path = write_lines(tmp_path / "t", [row | {"tp_rank": r} for row in rows for r in range(2)])
    np.testing.assert_array_equal(mp.read_trace(path), STEPS[:1] if of_ids else STEPS)


@pytest.mark.parametrize("spare", [False, True])
@pytest.mark.parametrize("kind", ["npz", "object", "records", "rows", "sglang"])
def test_counts_by_slot_are_summed_by_the_files_map(tmp_path, kind, spare):
    held = level_map(STEPS.sum(0), 8, spare).reshape(4, -1)
    maps = [held if n < 6 or kind not in ("records", "rows") else held[:, ::-1] for n in range(12)]
    loads = np.concatenate([by_slot(STEPS[n : n + 1], maps[n]) for n in range(12)])
    records = [
        {"step": n, "expert_load": loads[n].tolist(), "p2l_map": maps[n].tolist()}
        for n in range(12)
    ]
    path = tmp_path / "t.npz"
    if kind == "npz":
        np.savez(path, expert_load=loads, phy2log=held.reshape(4, 8, -1))
    elif kind == "object":
        write_lines(path, [{"load": loads.tolist(), "physical_to_logical_map": held.tolist()}])
    elif kind == "records":
        write_lines(path, records)
    elif kind == "rows":
        rows = [
            {"step": x["step"], "layer": n, "load": x["expert_load"][n], "p2l": x["p2l_map"][n]}
            for x in records
            for n in range(4)
        ]
        write_lines(path, rows)
    else:
        path = sglang(tmp_path, [loads], held)
    trace = read_numbered_trace(path)
    np.testing.assert_array_equal(trace.loads, STEPS)
    assert not trace.doubts


def test_counts_beside_the_plan_made_from_them_are_by_expert(tmp_path):
    np.savez(path := tmp_path / "t.npz", counts=STEPS, phy2log=level_map(STEPS.sum(0), 8))
    np.testing.assert_array_equal(mp.read_trace(path), STEPS)


def test_one_ranks_slots_are_not_the_load(tmp_path):
    held = level_map(STEPS.sum(0), 2, spare=True).reshape(4, -1)
    with pytest.raises(ValueError, match="ranks' counts are missing"):
        mp.read_trace(sglang(tmp_path, [by_slot(STEPS, held[:, ::-1]) * (np.arange(34) < 9)], held))


@pytest.mark.parametrize("has_counts", [False, True])
def test_sglangs_ids_are_the_tokens(tmp_path, has_counts):
    held = level_map(STEPS.sum(0), 8).reshape(4, -1)
    slots = held.argsort()[np.arange(4)[:, None], IDS]
    records = []
    for number, batch in enumerate(np.split(slots, 12)):
        padded = np.pad(batch.swapaxes(0, 1), [(0, 0), (0, 0), (0, 4)], constant_values=-1)
        records.append({"forward_pass_id": number, "positions": [0]})
        records[-1]["topk_ids_of_layer"] = torch.tensor(padded)
        if has_counts:
            records[-1]["global_physical_count"] = torch.tensor(counted(batch)[0])
    content = {"records": records, "last_physical_to_logical_map": torch.tensor(held)}
    torch.save(content, path := tmp_path / "t.pt")
    trace = read_numbered_trace(path)
    assert np.array_equal(trace.loads, STEPS) and np.array_equal(trace.routing, IDS)
    assert trace.left_out == ("'positions'",)
    np.testing.assert_array_equal(mp.read_trace(path, step_tokens=800), counted(IDS, steps=3))


ANSWERS = {
    "SGLang": lambda cached, ids: {"meta_info": {"cached_tokens": cached, "routed_experts": ids}},
    "vLLM": lambda cached, ids: {
        "prompt_routed_experts": ids[:-50],
        "choices": [{"routed_experts": ids[-50:]}],
        "usage": {"prompt_tokens": 350, "completion_tokens": 51}
        | {"prompt_tokens_details": {"cached_tokens": cached}},
    },
    "only what was computed": lambda cached, ids: {
        "routed_experts": ids[cached:],
        "usage": {"prompt_tokens": 351, "completion_tokens": 50, "cached_tokens": cached},
    },
}


@pytest.mark.parametrize("kind", ANSWERS)
def test_a_cached_prefix_is_counted_once(tmp_path, kind):
    requests = [np.concatenate([IDS[:80], own]).tolist() for own in np.split(IDS[80:2000], 6)]
    answers = [ANSWERS[kind](80 * (n > 0), ids) for n, ids in enumerate(requests)]
    loads = mp.read_trace(write_lines(tmp_path / "t", answers))
    np.testing.assert_array_equal(loads.sum(0), counted(IDS[:2000])[0])


def test_a_prefix_that_may_have_been_cached_is_doubted(tmp_path):
    for n, own in enumerate(np.split(IDS[400:], 10)):
        np.save(tmp_path / f"{n}.npy", np.concatenate([IDS[:400], own]))
    assert "cached prefixes" in read_numbered_trace(tmp_path).in_words()


@pytest.mark.parametrize("of_ids", [False, True])
@pytest.mark.parametrize("container", ["npy", "npz"])
def test_several_arrays_in_one_file(tmp_path, container, of_ids):
    arrays = np.split(IDS, [100, 1000]) if of_ids else list(STEPS)
    with open(path := tmp_path / "t", "wb") as file:
        if container == "npz":
            np.savez(file, *arrays)
        for array in arrays * (container == "npy"):
            np.save(file, array)
    np.testing.assert_array_equal(mp.read_trace(path, step_tokens=200 if of_ids else None), STEPS)


def test_a_prompts_ids_come_before_its_answers(tmp_path):
    np.savez(path := tmp_path / "t.npz", routed_experts=IDS[50:], prompt_routed_experts=IDS[:50])
    np.testing.assert_array_equal(mp.read_trace(path, step_tokens=200), STEPS)


@pytest.mark.parametrize(
    "with_shared",
    [
        lambda ranks: np.dstack([IDS, 32 + 0 * ranks]),
        lambda ranks: np.dstack([IDS, 32 + ranks]),
        lambda ranks: np.dstack([IDS, 32 + 0 * ranks, 33 + 0 * ranks]),
        lambda ranks: np.dstack([IDS + IDS // 8, 9 * ranks + 8]),
    ],
    ids=["one id", "an id for each copy", "two of them", "after each rank's own"],
)
def test_shared_experts_are_not_routed(tmp_path, with_shared):
    np.save(path := tmp_path / "t.npy", with_shared(np.random.default_rng(0).choice(4, (2400, 4))))
    trace = read_numbered_trace(path)
    assert np.array_equal(trace.routing, IDS) and "shared expert" in trace.left_out[0]


def test_a_router_with_a_group_for_each_choice_has_no_shared_expert(tmp_path):
    ids = np.dstack([choices(600, experts=8, top_k=1, seed=n) + 8 * n for n in range(4)])
    np.save(path := tmp_path / "topk_ids.npy", ids)
    np.testing.assert_array_equal(mp.read_trace(path).sum(0), counted(ids)[0])


def test_a_line_without_an_end_is_refused_unread(tmp_path):
    with open(path := tmp_path / "log", "wb") as file:
        file.write(b"layer,expert,count\n" * 300 + b"1," * 2**21)
    with pytest.raises(ValueError, match=r"line"):
        mp.read_trace(path)
    with open(path, "wb") as file:
        file.truncate(6 * 2**30)
    for read in (mp.read_trace, lambda path: next(read_run_log(path))):
        with pytest.raises(ValueError, match="over the limit"):
            read(path)
