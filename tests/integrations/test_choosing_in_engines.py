"""The plugins' choice of replicas, around stand-ins for the engines' own mapping."""

import dataclasses
import itertools
import sys
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
import torch

import moe_placement as mp
from moe_placement._engines import EngineBalancer, ModelFacts, Steps
from moe_placement._engines.choosing import ReplicaChooser
from moe_placement._engines.planning import EngineWindow
from moe_placement.planning.loop import Servings
from moe_placement.routing.passes import Passes
from moe_placement.routing.rule import Split, SplitRule
from moe_placement.timing import hardware
from moe_placement.timing.model import expert_seconds
from moe_placement_sglang._routing import Routing
from moe_placement_vllm import _hooks, _routing
from support.device import capture, host_transfers

EXPERTS, RANKS, WIDTH = 12, 4, 4
PRICES = mp.CostModel(1e-7, 1, seconds_per_replica=3e-6, overlap=1)  # 30 tokens to a read


def drawn_map(seed):
    """[2 layers, slots]. As an engine's may, it can hold an expert twice on a rank."""
    rng = np.random.default_rng(seed)
    rows = [np.append(np.arange(EXPERTS), rng.choice(4, 4)) for _ in range(2)]
    return rng.permuted(rows, axis=1)


def chooser_for(held, ranks=RANKS, prices=PRICES):
    rule = SplitRule.of("auto", prices, held.reshape(len(held), ranks, -1))
    return ReplicaChooser(held, ranks, 0, lambda: rule, torch.device("cpu"))


def drawn_ids(tokens, seed):
    popularity = torch.tensor([6.0] * 2 + [1] * (EXPERTS - 2)).expand(tokens, -1)
    return torch.multinomial(popularity, 3, generator=torch.Generator().manual_seed(seed)).int()


@dataclasses.dataclass
class LayerState:
    logical_to_physical_map: torch.Tensor
    logical_replica_count: torch.Tensor
    num_unpadded_tokens_tensors: list


class Engine:
    """Routes layer 1, in place on `held`, by each engine's rule: replicas take turns by token."""

    def __init__(self, name, senders=1, is_gathered=False):
        self.name, self.held = name, drawn_map(0)
        self.table = torch.full((2, EXPERTS, 8), -1)
        self.replicas, self.real = torch.ones(2, EXPERTS).long(), torch.tensor(2**20).int()
        self.chooser = chooser_for(self.held)
        self.sglang = Routing()
        self.state = LayerState(self.table[1], self.replicas[1], [self.real])
        self.sglang.chooser, self.sglang.senders = self.chooser, senders
        module = SimpleNamespace(eplb_state=self.state, do_naive_dispatch_combine=is_gathered)
        self.model_state = SimpleNamespace(model=SimpleNamespace(moe_layers=[None, module]))
        parallel = SimpleNamespace(use_sequence_parallel_moe=False, data_parallel_size=senders)
        routers = SimpleNamespace(base_router=SimpleNamespace(dbo_current_ubatch_id=lambda: 0))
        with mock.patch.dict(sys.modules, {"vllm.model_executor.layers.fused_moe.router": routers}):
            _routing.hook_routers(self.chooser, self.model_state, parallel)
        self.move_to(self.held)

    def move_to(self, held):
        def commit(*_):
            self.held = held
            for layer, expert in np.ndindex(2, EXPERTS):
                slots = torch.from_numpy(np.flatnonzero(held[layer] == expert))
                self.table[layer, expert, : len(slots)], self.replicas[layer, expert] = (
                    slots,
                    len(slots),
                )

        if self.name == "vLLM":
            _hooks._commit(commit, self.model_state, torch.from_numpy(held))
        else:
            metadata = SimpleNamespace(physical_to_logical_map_cpu=torch.from_numpy(held))
            self.sglang.update(commit, metadata, None, [0, 1])

    def route(self, ids):
        if self.name == "vLLM":
            return _routing.map_with_choice(_as_vllm, SimpleNamespace(eplb_state=self.state), ids)
        info = SimpleNamespace(
            ep_dispatch_algorithm="dynamic",
            partial_logical_to_all_physical_map=self.table[1],
            partial_logical_to_all_physical_map_num_valid=self.replicas[1],
        )

        def post_process(topk_ids, expert_location_dispatch_info, **_):
            slots = self.sglang.to_physical(_as_sglang, topk_ids, expert_location_dispatch_info)
            return slots.masked_fill(torch.arange(len(slots))[:, None] >= self.real, -1)

        return self.sglang.post_process(post_process, ids, None, None, None, 1, self.real, info)


def _in_turns(ids, table, replicas):
    turn = torch.arange(ids.shape[0])[:, None] % replicas[ids.long()]
    return table[ids.long(), turn].masked_fill(ids < 0, -1)


def _as_vllm(router, ids):
    state = router.eplb_state
    return _in_turns(ids, state.logical_to_physical_map, state.logical_replica_count)


def _as_sglang(ids, info):
    if info.ep_dispatch_algorithm == "static":
        return info.partial_logical_to_rank_dispatch_physical_map[ids.long()]
    replicas = info.partial_logical_to_all_physical_map_num_valid
    return _in_turns(ids, info.partial_logical_to_all_physical_map, replicas)


@pytest.fixture(params=["vLLM", "SGLang"])
def name(request, monkeypatch):
    monkeypatch.setattr(_routing, "choosers", {})
    monkeypatch.setattr(_routing, "_layers", {})
    return request.param


def peak(slots):
    return np.bincount(np.unique(slots[slots >= 0]) // WIDTH).max()


def test_each_expert_uses_one_replica_and_the_peak_is_near_the_best(name):
    engine, ours, best = Engine(name), 0, 0
    for seed in range(60):
        engine.move_to(drawn_map(seed // 6))
        ids = drawn_ids(3, seed)
        slots = engine.route(ids).numpy()
        assert (engine.held[1, slots] == ids.numpy()).all()
        assert len(np.unique(slots)) == len(ids.unique())
        ways = itertools.product(*(np.flatnonzero(engine.held[1] == e) for e in np.unique(ids)))
        ours, best = ours + peak(slots), best + min(peak(np.array(way)) for way in ways)
    assert ours <= 1.05 * best  # it considers two of an expert's replicas


@pytest.mark.parametrize("tokens", [2, 100])
def test_padding_has_no_say_and_uses_no_expert(name, tokens):
    engine = Engine(name)
    engine.real.fill_(tokens)
    for seed in range(20):
        ids = drawn_ids(tokens + 6, seed)
        ids[-1] = -1
        slots, alone = engine.route(ids), engine.route(ids[:tokens])
        assert torch.equal(slots[:tokens], alone)
        assert set(slots.flatten().tolist()) == {*alone.flatten().tolist(), -1}


@pytest.mark.parametrize("options", [{"senders": 2, "is_gathered": True}, {}])
def test_a_count_of_real_tokens_that_cannot_be_trusted_changes_no_token(options, name):
    engine, ids = Engine("vLLM", **options), drawn_ids(8, 0)
    engine.real.fill_(3 if options else 0)
    assert (engine.held[1, engine.route(ids)] == ids.numpy()).all()


def test_ranks_that_see_only_their_own_tokens_agree_on_a_replica(name):
    engine = Engine(name, senders=4)
    slots = torch.cat([engine.route(drawn_ids(4, seed)) for seed in range(30)])
    assert len(slots.unique()) == EXPERTS


@pytest.mark.parametrize("senders", [1, 4])
@pytest.mark.parametrize("tokens", [4, 60, 2000])
def test_plans_price_the_choice_that_is_really_made(name, senders, tokens):
    engine, ids = Engine(name, senders), drawn_ids(tokens, 1).repeat(senders, 1)
    slots = torch.cat([engine.route(part) for part in ids.chunk(senders)])
    assert (engine.held[1, slots] == ids.numpy()).all()
    slot_counts = np.bincount(slots.flatten(), minlength=RANKS * WIDTH).reshape(RANKS, WIDTH)
    if tokens == 2000:
        assert slot_counts.all()
    counts = np.tile(np.bincount(ids.flatten(), minlength=EXPERTS), (2, 1))
    rule = engine.chooser.rule
    passes = EngineWindow(counts, 1, Steps(counts[None], 1, senders, True), 3).passes(rule)
    priced = (
        Servings().serve(passes, engine.held.reshape(2, RANKS, WIDTH), rule).price.seconds[1].sum()
    )
    assert priced == pytest.approx(expert_seconds(PRICES, slot_counts).max(), rel=0.05)


@pytest.mark.parametrize("tokens", [4, 200])
def test_nothing_is_read_on_the_host_and_a_recording_follows_maps_and_padding(name, tokens):
    engine, ids = Engine(name), drawn_ids(tokens, 0)
    engine.route(ids)  # the warm-up, which sets the prices
    with host_transfers() as seen:
        engine.route(ids)
    assert seen == []
    graph = capture(lambda ids: engine.route(ids), ids)
    for seed in range(1, 5):
        engine.move_to(drawn_map(seed))
        engine.real.fill_(tokens - seed % 3)
        assert torch.equal(graph(drawn_ids(tokens, seed)), engine.route(drawn_ids(tokens, seed)))


def test_where_it_cannot_choose_that_is_said_once(monkeypatch, caplog):
    held, cpu = drawn_map(0), torch.device("cpu")
    assert (
        EngineBalancer("test").new_chooser(held, RANKS, cpu, ModelFacts) is None
    )  # it is off by default
    monkeypatch.setenv("MOE_PLACEMENT_CHOOSE_REPLICAS", "1")
    balancer = EngineBalancer("test")
    balancer.describe(2, EXPERTS, ModelFacts(10**6, 10**6, passes=10))
    for _ in range(2):
        assert balancer.new_chooser(held, RANKS, cpu, ModelFacts) is None
    balancer.ranks = mock.Mock(index=0)
    assert balancer.new_chooser(np.arange(EXPERTS)[None], RANKS, cpu, ModelFacts) is None
    chooser = balancer.new_chooser(held, RANKS, cpu, ModelFacts)
    counts = np.arange(2).repeat(EXPERTS).reshape(1, 2, EXPERTS)
    assert balancer.ranks.require_everyone.called
    for _ in range(2):
        assert not balancer.steps(counts, 1, 1, chooser).are_chosen
    chooser.choose(1, drawn_ids(2, 0), None, 1)
    assert balancer.steps(counts, 1, 1, chooser).are_chosen
    for words in ("come and go", "no redundant experts", "cannot be hooked"):
        assert caplog.text.count(words) == 1

    monkeypatch.setenv("MOE_PLACEMENT_TRIAL", "1")
    assert not EngineBalancer("test").settings.chooses


def test_vllms_async_commit_gives_the_chooser_the_layers_new_map():
    engine, new = Engine("vLLM"), drawn_map(5)
    state = engine.model_state
    state.physical_to_logical_map = torch.from_numpy(engine.held.copy())
    state.expert_load_window = torch.zeros(1, 2, RANKS * WIDTH, dtype=torch.int32)
    _hooks._commit_layer(lambda *_: None, state, torch.from_numpy(new[1]), 1)
    slots = engine.chooser.choose(1, drawn_ids(4, 0), None, 1).slots[:, 0]
    assert new[1, slots].tolist() == list(range(EXPERTS))


@pytest.mark.parametrize("senders", [1, 3])
def test_an_expert_is_hot_from_as_many_tokens_as_take_the_time_of_a_read(senders):
    chooser = chooser_for(
        np.tile(np.arange(EXPERTS), (2, 2)), RANKS, dataclasses.replace(PRICES, overlap=0)
    )
    chooser.learn(np.tile([2900, 3100, *[2400] * 10], (2, 1)))  # 29 and 31 of a batch of 300
    choice = chooser.choose(0, torch.zeros(300 // senders, 1).int(), None, senders)
    assert choice.replicas[:3].tolist() == [1, 2, 1]


def test_an_expert_is_priced_as_hot_from_the_window_after_it_became_so():
    slots, servings = np.array([[[0, 1], [0, 2]]]), Servings()
    rule = SplitRule.of("auto", mp.CostModel(1, 1, seconds_per_replica=30), slots)
    passes = Passes.each(np.array([[[56, 2, 2]]]), np.array([Split.HOT_EVEN]))
    seconds = [servings.serve(passes, slots, rule).seconds for _ in range(2)]
    assert seconds == [2 * 30 + 56 + 2, 2 * 30 + 28 + 2]


@pytest.mark.parametrize(("ranks", "width", "tokens"), [(32, 9, 48), (64, 5, 24), (72, 4, 24)])
def test_ranks_that_route_their_own_tokens_take_as_long_as_their_price(ranks, width, tokens):
    cost, rng = hardware.GPUS["h200"].cost(hardware.DEEPSEEK_V3, width), np.random.default_rng(0)
    slots = mp.Placement.contiguous(1, 256, ranks, ranks * width - 256).slots
    popularity = rng.lognormal(sigma=0.9, size=256)
    chooser = chooser_for(slots.reshape(1, -1), ranks, cost)
    servings, served, priced = Servings(), [], []
    for _ in range(8):
        ids = (rng.exponential(size=(ranks, tokens, 256)) / popularity).argsort()[..., :8]
        routed = [
            _in_turns(own, *chooser.choose(0, own, None, ranks)) for own in torch.from_numpy(ids)
        ]
        slot_counts = np.bincount(torch.cat(routed).flatten(), minlength=slots.size)
        served.append(expert_seconds(cost, slot_counts.reshape(ranks, width)).max())
        counts = np.bincount(ids.ravel(), minlength=256)[None]
        passes = EngineWindow(counts, 1, Steps(counts[None], 1, ranks, True), 8).passes(
            chooser.rule
        )
        priced.append(servings.serve(passes, slots, chooser.rule).seconds)
        chooser.learn(counts)
    assert served == pytest.approx(priced, rel=0.03)


@pytest.mark.parametrize("rank", [0, 3])
def test_a_sender_is_handed_only_its_own_nodes_replicas_of_a_hot_expert(rank):
    held = np.array([[0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 1, 10, 11, 0, 8, 0]])
    cost = dataclasses.replace(PRICES, exchange="choice", seconds_per_cross_node_token=1e-6)
    rule = SplitRule.of("auto", cost, held.reshape(1, RANKS, WIDTH), 2)
    chooser = ReplicaChooser(held, RANKS, rank, lambda: rule, torch.device("cpu"))
    slots, replicas = chooser.choose(0, drawn_ids(500, 0), None, RANKS)
    used = {e: slots[e, : replicas[e]].tolist() for e in (0, 1, 8)}
    assert used == (
        {0: [0], 1: [1], 8: [8, 14]} if rank == 0 else {0: [13, 15], 1: [10], 8: [8, 14]}
    )
