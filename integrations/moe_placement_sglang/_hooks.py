"""The hooks around SGLang's rebalancing."""

from __future__ import annotations

import logging
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
import torch.distributed as dist

from moe_placement._engines import (
    EngineBalancer,
    Layout,
    ModelFacts,
    Release,
    Steps,
    opted_in,
    sampled,
)
from moe_placement_sglang import _interfaces
from moe_placement_sglang._routing import Routing

logger = logging.getLogger("sglang.moe_placement")

# Ranks start up together, and have loaded no weights when they first look for each other.
_START_UP_SECONDS = 120.0
# The exchange of each all-to-all backend. Any other is taken to send a token once to a rank.
_BY_BACKEND = {"none": "all", "mooncake": "choice", "nixl": "choice", "pplx": "choice"}
_WITH_MODES, _BY_MODE = ("deepep", "mori"), {"normal": "node", "low_latency": "choice"}


class Hooks:
    def __init__(self) -> None:
        self._balancer, self._has_started = EngineBalancer(logger.name, "SGLang"), False
        self._facts = ModelFacts()
        self._get_model: Callable[[], Any] | None = None
        self.routing, self.chooses = Routing(), self._balancer.settings.chooses

    def start_manager(self, original: Callable[..., Any], manager: Any, **arguments: Any) -> Any:
        """Around `EPLBManager.__init__`: start-up, on every rank."""
        from sglang.srt.eplb.expert_location import get_global_expert_location_metadata
        from sglang.srt.runtime_context import get_exec, get_parallel

        moe, metadata, warnings = get_exec().moe, get_global_expert_location_metadata(), []
        try:
            self._facts, self.routing.senders = _facts(
                moe, get_parallel(), arguments["model_config"], _is_scattered(moe)
            )
            warnings = _settings_that_defeat_us(moe, self.chooses)
            self.chooses = self.chooses and moe.ep_dispatch_algorithm in ("static", "dynamic")
        except AttributeError as error:
            warnings = [f"it plans at rough prices, and chooses no replicas, because {error}"]
            self.chooses = False
        device, held = metadata.physical_to_logical_map.device, metadata.physical_to_logical_map_cpu
        self._get_model = arguments["get_model"]
        self._start()
        self._facts = self._balancer.with_hardware(self._facts, device, self._facts.nodes)
        if self.chooses:
            self.routing.chooser = self._balancer.new_chooser(
                held.numpy(), metadata.ep_size, device, self._with_weights
            )
        if self._balancer.settings.start:
            warnings.append("MOE_PLACEMENT_START is for vLLM. Give SGLang --init-expert-location")
        for warning in warnings:
            self._balancer.warn_once(warning)
        if dist.get_rank() == 0:
            settings = self._balancer.settings
            role = "on trial beside SGLang's policy" if settings.trial else "planning"
            prices = self._facts.describe_prices(settings)
            logger.info("moe_placement is %s for %d ranks, %s", role, metadata.ep_size, prices)
            if self.routing.chooser is not None:
                logger.info("moe_placement chooses the replicas for each batch")
        return original(manager, **arguments)

    def rebalance_experts(
        self,
        original: Callable[..., Any],
        tokens_per_expert: torch.Tensor,
        num_physical_experts: int,
        num_local_physical_experts: int,
        num_groups: int | None,
        num_nodes: int,
        algorithm: Any,
    ) -> tuple[torch.Tensor, ...]:
        from sglang.srt.eplb.expert_location import get_global_expert_location_metadata

        def engines_own() -> tuple[torch.Tensor, ...]:
            sizes = num_physical_experts, num_local_physical_experts, num_groups, num_nodes
            return original(tokens_per_expert, *sizes, algorithm)

        if algorithm.name.startswith("elasticity"):
            logger.warning("moe_placement leaves elastic EP to SGLang")
            return engines_own()
        self._start()  # a map from recorded counts is asked for before there is a manager
        ranks = num_physical_experts // num_local_physical_experts
        groups = num_groups if algorithm.name.endswith("hierarchical") else None
        loads = tokens_per_expert.sum(0).cpu().double().numpy()
        metadata = get_global_expert_location_metadata()
        current = None if metadata is None else metadata.physical_to_logical_map_cpu.numpy()
        self._balancer.describe(len(loads), loads.shape[1], self._with_weights())
        slots = self._balancer.answer(
            loads,
            current,
            Layout(num_physical_experts, ranks, num_nodes, groups),
            lambda: engines_own()[0].cpu().numpy(),
            tokens_per_expert.device,
            self._steps(tokens_per_expert) if self._facts.passes else None,
        )
        return tuple(map(torch.from_numpy, (slots, *_slots_by_expert(slots, loads.shape[1]))))

    def _steps(self, ring: torch.Tensor) -> Steps:
        """`ring` [steps, layers, experts] has them in no known order, which does not matter."""
        rows = torch.from_numpy(sampled(len(ring))).to(ring.device)
        counts = ring[rows].cpu().long().numpy()
        routing = self.routing
        return self._balancer.steps(counts, len(ring) / len(rows), routing.senders, routing.chooser)

    def _start(self) -> None:
        if self._has_started or not dist.is_initialized():
            return
        from sglang.srt.runtime_context import get_exec

        self._has_started = True
        if getattr(get_exec().moe, "elastic_ep_backend", None) is None:
            # The whole world, because that is what SGLang sums the counts over.
            self._balancer.join(list(range(dist.get_world_size())), None)
            self._balancer.require_everyone(_START_UP_SECONDS)
        else:
            self._balancer.plan_alone(writes=dist.get_rank() == 0)
        self._balancer.prepare()

    def _with_weights(self) -> ModelFacts:
        """With an expert's bytes as this rank holds it, packed and with its scales, once loaded."""
        layers = self._get_model().routed_experts_weights_of_layer if self._get_model else {}
        size = sum(weights[0].nbytes for weights in next(iter(layers.values()), ()))
        return self._facts._replace(expert_bytes=size)


def install() -> None:
    if not opted_in():
        return
    import sglang

    # Warnings, because SGLang loads plugins before it sets up logging.
    if "--use-ray" in sys.argv:
        logger.warning("moe_placement is not active: with --use-ray, workers load no plugins")
        return
    release = Release("SGLang", sglang.__version__, (0, 5, 23), (0, 5, 23))
    if not release.allows("plan", _interfaces.FOR_PLANNING, logger):
        return
    from sglang.srt.plugins.hook_registry import HookRegistry, HookType

    hooks = Hooks()
    targets: dict[str, Callable[..., Any]] = {}
    if hooks.chooses and release.allows("choose replicas", _interfaces.FOR_CHOOSING, logger):
        targets = {
            "layers.moe.topk._post_process_topk_ids": hooks.routing.post_process,
            "eplb.expert_location_dispatch.topk_ids_logical_to_physical": hooks.routing.to_physical,
            "eplb.expert_location.ExpertLocationMetadata.update": hooks.routing.update,
        }
    hooks.chooses = bool(targets)
    targets["eplb.eplb_manager.EPLBManager.__init__"] = hooks.start_manager
    targets["eplb.eplb_algorithms.rebalance_experts"] = hooks.rebalance_experts
    for target, hook in targets.items():
        HookRegistry.register(f"sglang.srt.{target}", hook, HookType.AROUND)
    logger.warning("moe_placement is active in this process; it takes effect with --enable-eplb")


def _is_scattered(moe: Any) -> bool:
    """Whether each rank routes only its own tokens. It may without an all-to-all, as under FP4."""
    try:
        from sglang.srt.layers.moe.utils import is_moe_input_scattered_across_dp_ranks
    except ImportError:
        return bool(moe.moe_a2a_backend != "none")
    return bool(is_moe_input_scattered_across_dp_ranks())


def _exchange(moe: Any) -> str:
    if moe.moe_a2a_backend in _WITH_MODES:
        return _BY_MODE.get(getattr(moe, "deepep_mode", None) or "", "auto")
    return _BY_BACKEND.get(moe.moe_a2a_backend, "rank")


def _facts(moe: Any, parallel: Any, config: Any, is_scattered: bool) -> tuple[ModelFacts, int]:
    """With the number of ranks that each route their own part of a batch."""
    interval, room = moe.eplb_rebalance_num_iterations, moe.expert_distribution_recorder_buffer_size
    passes, facts = room if 0 < room < interval else interval, ModelFacts.of_config(config)
    facts = facts._replace(
        expert_parameters=facts.expert_parameters
        * parallel.ep_size
        * parallel.moe_dp_size
        // parallel.tp_size,
        interval_per_window=interval / passes,
        passes=passes,
        times_counted=1 if is_scattered else parallel.tp_size // parallel.moe_dp_size,
        name=str(config.model_path),
        exchange=_exchange(moe),
        nodes=max(getattr(parallel, "nnodes", 1) * parallel.tp_size // dist.get_world_size(), 1),
        is_nearest=is_scattered and getattr(moe, "ep_dispatch_algorithm", None) == "static",
    )
    return facts, parallel.ep_size if is_scattered else 1


def _settings_that_defeat_us(moe: Any, chooses: bool = False) -> list[str]:
    concerns = {
        f"with --ep-dispatch-algorithm {moe.ep_dispatch_algorithm}, SGLang's choice of replicas "
        "stays": chooses and moe.ep_dispatch_algorithm not in ("static", "dynamic"),
        "--eplb-min-rebalancing-utilization-threshold below 1 hides windows from the forecast, "
        "which already moves nothing unless that pays": (
            moe.eplb_min_rebalancing_utilization_threshold < 1
        ),
        "with --eplb-rebalance-layers-per-chunk, passes made while a layer waits to move are "
        "counted for the wrong experts. Keep the interval far above the number of chunks": (
            moe.eplb_rebalance_layers_per_chunk is not None
        ),
        "with --elastic-ep-backend each rank plans for itself, and nothing is compared": (
            moe.elastic_ep_backend is not None
        ),
    }
    return [text for text, applies in concerns.items() if applies]


def _slots_by_expert(slots: np.ndarray, experts: int) -> tuple[np.ndarray, np.ndarray]:
    """Each expert's slots [layers, experts, most replicas], padded with -1, and their number."""
    counts = np.stack([np.bincount(row, minlength=experts) for row in slots])
    table = np.full((*counts.shape, counts.max()), -1)
    table[np.arange(counts.max()) < counts[..., None]] = np.argsort(slots, kind="stable").ravel()
    return table, counts
