"""Attaching, moving and detaching in one process, and what is refused in between."""

import copy
import gc
import pickle
import threading
import weakref
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

import moe_placement as mp
from moe_placement.formats import write_placement
from moe_placement.runtime.model.discovery import find_layers
from moe_placement.runtime.model.modules import get_tensor
from moe_placement.runtime.model.storage import ExpertStorage
from moe_placement.runtime.weights.mover import Mover, _best_source
from support import faults, models
from support.placements import random_placement


def slot_tensors(runtime):
    return [
        t
        for layer in runtime._takeover.shards
        for s in layer.values()
        for t in s.storage.tensors.values()
    ]


@pytest.mark.parametrize(("experts", "ranks"), [(60, 8), (8, 3), (8, 12)])
def test_swaps_and_cycles_through_the_smallest_staging(experts, ranks, monkeypatch):
    empty = torch.empty
    with monkeypatch.context() as patch:  # so that a slot that is never loaded would show
        patch.setattr(
            torch,
            "empty",
            lambda *a, **k: empty(*a, **k).fill_(np.nan if k.get("dtype") == torch.float32 else 0),
        )
        model, reference = models.routed_pair(experts=experts)
        runtime = mp.attach(model, devices=ranks, staging_bytes=1, split="even")
    addresses = [tensor.data_ptr() for tensor in slot_tensors(runtime)]
    start = runtime.placement.slots
    for slots in (start, start[:, ::-1], np.roll(start, 1, axis=1), start[:, :, ::-1]):
        before, copies = runtime.placement, runtime.summary()["copies"]
        runtime.apply(mp.Placement(slots))
        assert runtime.placement == mp.Placement(slots)
        assert runtime.summary()["copies"] - copies == runtime.placement.copies_from(before).sum()
        models.assert_same_rows(model, reference, models.batch(600, experts=experts))
    assert addresses == [tensor.data_ptr() for tensor in slot_tensors(runtime)]
    assert {len(buffer) for buffer in runtime._rebalancer._transfers.mover._staging.values()} == {
        4 * (144 + 1)
    }


def test_the_slots_are_no_larger_than_their_experts():
    runtime = mp.attach(models.Routed(), devices=4, spare_slots=4)
    assert sum(t.untyped_storage().nbytes() for t in slot_tensors(runtime)) == 2 * 12 * 4 * 145


@pytest.fixture
def no_garbage_collection():
    gc.disable()  # as many servers do
    yield
    gc.enable()


def storages(tensors):
    return [weakref.ref(tensor.untyped_storage()) for tensor in tensors]


@pytest.mark.parametrize("family", ["by hand", *models.FAMILIES])
def test_only_one_copy_of_the_experts_is_kept(family, no_garbage_collection):
    model = models.Routed() if family == "by hand" else models.tiny(family)
    inputs = models.batch(64) if family == "by hand" else [models.prompts()]
    layers = find_layers(model, None)
    originals = storages(get_tensor(each.module, path) for each in layers for path in each.paths())
    runtime = mp.attach(model, devices=4, spare_slots=4, interval=1)
    assert originals and not any(storage() is not None for storage in originals)
    model(*inputs)
    runtime.apply(random_placement(runtime.placement, np.random.default_rng(0)))
    slots = storages(slot_tensors(runtime))
    runtime.detach()
    assert slots and not any(storage() is not None for storage in slots)


@pytest.mark.parametrize("stage", faults.STAGES)
@pytest.mark.parametrize("by_hand", [True, False])
def test_a_failed_move_leaves_a_complete_placement(stage, by_hand, caplog):
    model, reference = models.routed_pair()
    options = {"interval": 1, "policy": "periodic", "verify": True, "staging_bytes": 1}
    runtime = mp.attach(model, devices=4, cost=models.COST, **options)
    with faults.injected(stage):
        try:
            if by_hand:
                runtime.apply(mp.Placement(np.roll(runtime.placement.slots, 1, axis=1)))
        except RuntimeError as error:
            assert "a move failed" in str(error)
        for step in range(6):
            models.assert_same_rows(model, reference, models.batch(99, step, hot=[step, 7]))
    assert "injected" in caplog.text or "checksum" in caplog.text
    assert runtime.summary()["errors"] == (stage != "commit")


def test_no_token_reaches_a_slot_that_could_not_be_written(monkeypatch):
    model = models.Routed()
    runtime = mp.attach(model, devices=2)
    monkeypatch.setattr(Mover, "_write_slots", lambda *args: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        runtime.apply(mp.Placement(runtime.placement.slots[:, ::-1]))
    with pytest.raises(RuntimeError, match="half-written"):
        model(*models.batch(4))


def test_an_attach_that_fails_part_way_gives_the_experts_back(monkeypatch):
    model, reference = models.routed_pair()
    copy_of = ExpertStorage.copy_of

    def out_of_memory_in_the_second_layer(source, experts, device):
        if model.layers[0].weight.numel() == 0:
            raise MemoryError
        return copy_of(source, experts, device)

    monkeypatch.setattr(ExpertStorage, "copy_of", out_of_memory_in_the_second_layer)
    with pytest.raises(MemoryError):
        mp.attach(model, devices=2)
    models.assert_same_weights(model, reference)


def test_copies_are_spread_under_the_stall_budget():
    class Reverse:
        def plan(self, window):
            return mp.Placement(mp.Placement.contiguous(2, 8, 4).slots[:, ::-1])

    model, reference = models.routed_pair()
    runtime = mp.attach(
        model, devices=4, interval=3, policy=Reverse(), cost=mp.CostModel(1, 1), stall_budget=5
    )
    copies = []
    for step in range(10):
        models.assert_same_rows(model, reference, models.batch(30, step))
        copies.append(runtime.summary()["copies"])
    assert copies == [0, 0, 0, 4, 8, 12, 16, 16, 16, 16]


def test_serving_does_not_wait_for_a_stuck_policy(monkeypatch):
    monkeypatch.setattr(models.rebalancer, "_PLAN_PATIENCE", 0.05)
    release, passes = threading.Event(), []

    class Stuck:
        def plan(self, window):
            release.wait()
            passes.append(window.passes)
            return window.placement

    model = models.Routed()
    runtime = mp.attach(model, devices=2, interval=2, policy=Stuck(), timeout=0.01)
    for _ in range(8):
        model(*models.batch(4))
    assert "has not answered" in runtime.summary()["last_error"]
    release.set()
    for _ in range(2):
        assert runtime._rebalancer._planner.wait(30)
        model(*models.batch(4))
    assert passes[:2] == [2, 6]  # no window was lost


def test_whatever_would_touch_the_weights_is_refused(tmp_path):
    model, reference = models.with_reference()
    runtime = mp.attach(model, devices=2)
    weights, outer = reference.state_dict(), torch.nn.Sequential(model)
    for refused in (
        lambda: mp.attach(model, devices=2),
        lambda: mp.attach(model.model, devices=2),
        lambda: mp.watch(model),
        model.state_dict,
        model.model.layers[0].state_dict,
        outer.state_dict,
        lambda: model.load_state_dict(weights),
        lambda: outer.load_state_dict({}, strict=False),
        lambda: model.save_pretrained(tmp_path),
        lambda: model.to(torch.bfloat16),
        lambda: model.to("meta"),
        lambda: copy.deepcopy(model),
        lambda: pickle.dumps(model),
        lambda: model(models.prompts()).logits.sum().backward(),
    ):
        with pytest.raises(RuntimeError, match=r"detach\(\) first"):
            refused()
    with pytest.raises(RuntimeError, match=r"model.eval\(\)"):
        model.train()(models.prompts())
    models.assert_same_logits(model.eval().to("cpu"), reference, models.prompts())
    assert not list(tmp_path.iterdir())

    runtime.detach()
    runtime.detach()
    with pytest.raises(RuntimeError, match="detached"):
        runtime.apply(runtime.placement)
    copy.deepcopy(model).load_state_dict(weights)
    model(models.prompts()).logits.sum().backward()
    assert model.model.layers[0].mlp.experts.down_proj.grad.any()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"devices": 0}, "devices"),
        ({"devices": ["tpu:9"]}, "tpu:9"),
        ({"spare_slots": 99}, "twice on a rank"),
        ({"interval": 0}, "interval"),
        ({"policy": "best"}, "unknown policy"),
        ({"cost": 1.0}, "CostModel"),
        ({"split": "random"}, "split"),
        ({"log": "a", "trace": "a"}, "different files"),
        ({"placement": mp.Placement.contiguous(2, 8, 4)}, "num_ranks is 4"),
    ],
)
def test_bad_settings_leave_the_model_alone(options, cause):
    model, reference = models.routed_pair()
    with pytest.raises((ValueError, TypeError), match=cause):
        mp.attach(model, **{"devices": 2} | options)
    models.assert_same_weights(model, reference)


def test_an_exception_in_the_forward_pass_leaves_the_runtime_usable():
    model, reference = models.routed_pair()
    runtime = mp.attach(model, devices=2)
    hook = model.layers[1].register_forward_pre_hook(lambda *args: runtime.drain())
    with pytest.raises(RuntimeError, match="inside the model's forward"):
        model(*models.batch(50))
    hook.remove()
    models.assert_same_rows(model, reference, models.batch(5))
    assert runtime.summary()["tokens"] == 2 * 2 * 5


def test_threads_and_two_models_do_not_disturb_each_other():
    pairs = [models.routed_pair(seed=seed) for seed in range(2)]
    runtimes = [
        mp.attach(model, devices=3 + i, interval=2, cost=models.COST)
        for i, (model, _) in enumerate(pairs)
    ]

    def work(step):
        models.assert_same_rows(*pairs[step % 2], models.batch(20, step, hot=[step % 8]))
        runtime = runtimes[step % 2]
        runtime.apply(random_placement(runtime.placement, np.random.default_rng(step)))

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(60)))
    assert [runtime.summary()["tokens"] for runtime in runtimes] == [30 * 80] * 2


@pytest.mark.parametrize("kind", ["json", "sglang", "trtllm", "vllm-ascend"])
def test_starting_from_a_placement_file(kind, tmp_path):
    model, reference = models.with_reference("deepseek_v3")
    placement = random_placement(mp.Placement.contiguous(2, 8, 4, 4), np.random.default_rng(0))
    write_placement(tmp_path / "plan", placement, kind, layer_ids=[1, 2])
    assert mp.attach(model, devices=4, placement=tmp_path / "plan").placement == placement
    models.assert_same_logits(model, reference, models.prompts())


def test_nodes_confine_groups_and_supply_their_own_copies():
    runtime = mp.attach(
        models.Routed(), devices=4, spare_slots=4, ranks_per_node=2, expert_groups=2
    )
    assert (runtime.placement.slots.reshape(2, 2, -1) // 4 == [[0], [1]]).all()
    assert runtime.cost.seconds_per_cross_node_copy >= runtime.cost.seconds_per_copy
    busy = Counter({2: 5})
    assert _best_source([[0, 1], [2, 0]], 3, busy, ranks_per_node=2) == (2, 0)


def test_staging_has_room_for_the_largest_layers_expert():
    model, reference = models.routed_pair()
    for each in (model, reference):
        each.layers[0].weight.data = each.layers[0].weight.data.half()
    runtime = mp.attach(model, devices=2, cost=models.COST)
    runtime.apply(mp.Placement(runtime.placement.slots[:, ::-1]))
    models.assert_same_rows(model, reference, models.batch(50))
