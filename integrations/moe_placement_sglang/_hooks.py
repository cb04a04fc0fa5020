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
    expert_parameters,
    opted_in,
    require_version,
)

logger = logging.getLogger("sglang.moe_placement")

# Ranks start up together, and have loaded no weights when they first look for each other.
_START_UP_SECONDS = 120.0


class Hooks:
    def __init__(self) -> None:
        self._balancer, self._has_started = EngineBalancer(logger.name, "SGLang"), False
        self._facts = ModelFacts()
        self._get_model: Callable[[], Any] | None = None

    def start_manager(self, original: Callable[..., Any], manager: Any, **arguments: Any) -> Any:
        """Around `EPLBManager.__init__`: start-up, on every rank."""
        from sglang.srt.runtime_context import get_exec, get_parallel

        moe, parallel, config = get_exec().moe, get_parallel(), arguments["model_config"]
        interval, room = (
            moe.eplb_rebalance_num_iterations,
            moe.expert_distribution_recorder_buffer_size,
        )
        passes = room if 0 < room < interval else interval
        # With no all-to-all, every rank routes every token.
        sharing = parallel.tp_size // parallel.moe_dp_size if moe.moe_a2a_backend == "none" else 1
        self._facts = ModelFacts(
            expert_parameters(config) * parallel.ep_size * parallel.moe_dp_size // parallel.tp_size,
            interval_per_window=interval / passes,
            passes=passes,
            times_counted=sharing,
            name=str(config.model_path),
            stage_ranks=tuple(range(parallel.tp_size)),
            world_size=dist.get_world_size(),
        )
        self._get_model = arguments["get_model"]
        self._start()
        if dist.get_rank() == 0:
            for warning in _settings_that_defeat_us(moe):
                logger.warning("moe_placement: %s", warning)
            role = (
                "on trial beside SGLang's policy" if self._balancer.settings.trial else "planning"
            )
            logger.info("moe_placement is %s for %d ranks", role, parallel.ep_size)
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
        # The rows are a ring whose start is not given, so only their sum is meaningful.
        loads = tokens_per_expert.sum(0).cpu().double().numpy()
        metadata = get_global_expert_location_metadata()
        current = None if metadata is None else metadata.physical_to_logical_map_cpu.numpy()
        self._balancer.describe(
            len(loads), loads.shape[1], self._facts._replace(expert_bytes=self._bytes())
        )
        slots = self._balancer.answer(
            loads,
            current,
            Layout(num_physical_experts, ranks, num_nodes, groups),
            lambda: engines_own()[0].cpu().numpy(),
            tokens_per_expert.device,
        )
        return tuple(map(torch.from_numpy, (slots, *_slots_by_expert(slots, loads.shape[1]))))

    def _start(self) -> None:
        if self._has_started or not dist.is_initialized():
            return
        from sglang.srt.runtime_context import get_exec

        self._has_started = True
        if get_exec().moe.elastic_ep_backend is None:
            # The whole world, because that is what SGLang sums the counts over.
            self._balancer.join(list(range(dist.get_world_size())), None)
            self._balancer.require_everyone(_START_UP_SECONDS)
        else:
            self._balancer.plan_alone(writes=dist.get_rank() == 0)
        self._balancer.prepare()

    def _bytes(self) -> int:
        """Of one expert as this rank holds it, packed and with its scales; 0 if not yet loaded."""
        if self._get_model is None:
            return 0
        layers = self._get_model().routed_experts_weights_of_layer
        return sum(weights[0].nbytes for weights in next(iter(layers.values()), ()))


def install() -> None:
    if not opted_in():
        return
    import sglang

    require_version("SGLang", sglang.__version__, (0, 5, 23), (0, 5))
    # Warnings, because SGLang loads plugins before it sets up logging.
    if "--use-ray" in sys.argv:
        logger.warning("moe_placement is not active: with --use-ray, workers load no plugins")
        return
    from sglang.srt.plugins.hook_registry import HookRegistry, HookType

    hooks = Hooks()
    for target, hook in (
        ("eplb_manager.EPLBManager.__init__", hooks.start_manager),
        ("eplb_algorithms.rebalance_experts", hooks.rebalance_experts),
    ):
        HookRegistry.register(f"sglang.srt.eplb.{target}", hook, HookType.AROUND)
    logger.warning("moe_placement is active in this process; it takes effect with --enable-eplb")


def _settings_that_defeat_us(moe: Any) -> list[str]:
    concerns = {
        f"--ep-dispatch-algorithm {moe.ep_dispatch_algorithm} does not split an expert's tokens "
        "evenly over its replicas, as plans assume. Use --ep-dispatch-algorithm dynamic": (
            moe.ep_dispatch_algorithm == "static" and moe.ep_num_redundant_experts > 0
        ),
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
