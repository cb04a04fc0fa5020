"""The plugin inside a real SGLang, and a placement from `plan`, on two gloo ranks."""

import os
import tempfile
from pathlib import Path
from types import SimpleNamespace

import checks
import numpy as np
import sglang
import torch
import torch.distributed as dist
from sglang.srt import plugins, runtime_context
from sglang.srt.eplb import eplb_algorithms, expert_location, expert_location_updater
from sglang.srt.eplb.expert_location_updater import ExpertLocationUpdater

from moe_placement.cli import main
from moe_placement.formats import read_placement
from moe_placement_sglang import _interfaces

dist.init_process_group("gloo")
rank = dist.get_rank()
plugins.load_plugins()
assert not hasattr(eplb_algorithms.rebalance_experts, "__wrapped__"), "active without the opt-in"
os.environ["MOE_PLACEMENT"] = "1"
plugins._plugins_loaded = False
plugins.load_plugins()
assert hasattr(eplb_algorithms.rebalance_experts, "__wrapped__")
for each in _interfaces.FOR_PLANNING + _interfaces.FOR_CHOOSING[:-1]:  # the last needs a server
    assert each.difference() is None, each.difference()

# Stand-ins for a server's configuration: one dense layer, then the MoE layers.
moe = SimpleNamespace(
    ep_num_redundant_experts=checks.SLOTS - checks.EXPERTS,
    eplb_algorithm="auto",
    ep_dispatch_algorithm="dynamic",
    ep_join_mode=None,
    is_ep_offset_joiner=False,
    moe_a2a_backend="none",
    elastic_ep_backend=None,
)
expert_location.get_exec = runtime_context.get_exec = lambda: SimpleNamespace(moe=moe)
expert_location.get_device = lambda: SimpleNamespace(device="cpu")
expert_location.get_parallel = lambda: SimpleNamespace(
    ep_size=2, nnodes=1, elastic_ep_initial_size=None
)
expert_location_updater.assert_weight_cache_inactive = lambda activity: None
shape = expert_location.ModelConfigForExpertLocation(1 + checks.LAYERS, checks.EXPERTS)
expert_location.ModelConfigForExpertLocation.from_model_config = lambda config: shape
config = SimpleNamespace(
    hf_text_config=SimpleNamespace(hidden_size=2048, moe_intermediate_size=1408)
)
torch.cpu.empty_cache = lambda: None  # the updater expects a GPU's
Metadata = expert_location.ExpertLocationMetadata


def recorded(step):
    """The recorder's ring: most rows unused, and the dense layer empty."""
    ring = torch.zeros((4, 1 + checks.LAYERS, checks.EXPERTS), dtype=torch.int32)
    ring[2, 1:] = checks.loads(step)
    return ring


def peak(metadata):
    slots, counts = metadata.physical_to_logical_map, metadata.logical_to_all_physical_map_num_valid
    ranks = (recorded(0)[2] / counts).gather(1, slots)[1:].view(checks.LAYERS, 2, -1).sum(2)
    return (ranks.max(1).values / ranks.mean(1)).max()


assert peak(Metadata.init_by_eplb(config, recorded(0))) < 1.02  # at start-up there is no map yet

with tempfile.TemporaryDirectory() as folder:
    counts, moe.init_expert_location = Path(folder, "counts.npy"), f"{folder}/plan.json"
    np.save(counts, checks.loads(0))
    options = "--ranks 2 --spare-slots 4 --first-layer 1 --format sglang -o"
    assert main(["plan", str(counts), *options.split(), moe.init_expert_location]) == 0
    planned = expert_location.compute_initial_expert_location_metadata(config, rank)
    written = read_placement(moe.init_expert_location, 2).placement.slots
assert planned.physical_to_logical_map.tolist() == written.reshape(-1, checks.SLOTS).tolist()
assert peak(planned) < 1.02

current = Metadata.init_trivial(config, rank)
expert_location.set_global_expert_location_metadata(current)
maps = [current.physical_to_logical_map.clone()]
weights = checks.weights_for(maps[0][1:])
by_layer = dict(enumerate(weights, start=1))
for step in range(12):
    new = Metadata.init_by_eplb(config, recorded(step))
    ExpertLocationUpdater().update(by_layer, new, list(by_layer), nnodes=1, rank=rank)
    maps.append(current.physical_to_logical_map.clone())
    checks.check(maps[-1][1:], weights)
    for (layer, expert, _), slot in np.ndenumerate(current.logical_to_all_physical_map.numpy()):
        assert slot == -1 or maps[-1][layer, slot] == expert
checks.check_run(maps, f"SGLang {sglang.__version__}")
dist.destroy_process_group()
