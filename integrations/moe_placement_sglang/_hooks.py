"""The hooks around SGLang's rebalancing."""

from __future__ import annotations

import logging
import sys
from collections.abc import Callable
from typing import Any, cast

import numpy as np
import torch
import torch.distributed as dist

from moe_placement._engines import (
    EngineBalancer,
    Layout,
    ModelFacts,
    Release,
    Steps,
    Survivors,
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
        self._store: Any = None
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
        facts = self._balancer.with_hardware(self._facts, device, self._facts.nodes)
        self._facts = facts._replace(ranks=metadata.ep_size)
        self._balancer.describe(len(held), int(held.max()) + 1, self._facts)
        self._balancer.show_metrics(held.numpy(), metadata.ep_size)
        if self.chooses:
            self.routing.chooser = self._balancer.new_chooser(
                held.numpy(), metadata.ep_size, device, self._with_weights
            )
        if self._balancer.settings.start:
            warnings.append("MOE_PLACEMENT_START is for vLLM. Give SGLang --init-expert-location")
        for warning in warnings:
            self._balancer.warn_once(warning)
        self._balancer.say_what_it_does(self._facts, held.numpy(), metadata.ep_size)
        if self.routing.chooser is not None and dist.get_rank() == 0:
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

        self._start()  # a map from recorded counts is asked for before there is a manager
        survivors = self._survivors(num_physical_experts // num_local_physical_experts)
        ranks, metadata = len(survivors.ranks), get_global_expert_location_metadata()
        current = metadata and survivors.of(metadata.physical_to_logical_map_cpu.numpy())
        nodes = num_nodes
        if self._balancer.is_elastic:  # SGLang then counts one node, or those that it started with
            nodes = self._facts.nodes_of(survivors.ranks) if self._facts.ranks else num_nodes
            self.routing.senders = ranks if self.routing.senders > 1 else 1

        def engines_own() -> np.ndarray:
            sizes = num_physical_experts, num_local_physical_experts, num_groups, num_nodes
            return survivors.of(original(tokens_per_expert, *sizes, algorithm)[0].cpu().numpy())

        groups = num_groups if algorithm.name.endswith("hierarchical") else None
        loads = tokens_per_expert.sum(0).cpu().double().numpy()
        self._balancer.describe(len(loads), loads.shape[1], self._with_weights())
        answer = self._balancer.answer(
            loads,
            current,
            Layout(ranks * num_local_physical_experts, ranks, nodes, groups),
            engines_own,
            self._steps(tokens_per_expert) if self._facts.passes else None,
        )
        slots = survivors.among_all(answer)
        # A dead rank's slots hold expert 0, but are no replica of it.
        tables = np.maximum(slots, 0), *_slots_by_expert(slots, loads.shape[1])
        return tuple(map(torch.from_numpy, tables))

    def _survivors(self, ranks: int) -> Survivors:
        """The first of them is to lead."""
        state = _elastic_state() if self._balancer.is_elastic else None
        if state is None:
            return Survivors(np.ones(ranks, np.bool_))
        survivors = Survivors(state.active_ranks.cpu().numpy()[:ranks] > 0)
        self._balancer.join(
            sorted({*survivors.ranks, dist.get_rank()}), dist.get_rank(), self._store
        )
        return survivors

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
        moe, own = get_exec().moe, dist.get_rank()
        self._balancer.is_elastic = getattr(moe, "elastic_ep_backend", None) is not None
        self._store = _shared_store(self._balancer.is_elastic)
        # The whole world, because that is what SGLang sums the counts over.
        self._balancer.join(sorted({*range(dist.get_world_size()), own}), own, self._store)
        if getattr(moe, "ep_join_mode", None) is None:  # else some of that world may be gone
            self._balancer.require_everyone(_START_UP_SECONDS)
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
    release = Release("SGLang", sglang.__version__, (0, 5, 23), (1, 0))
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


def _elastic_state() -> Any:
    from sglang.srt.elastic_ep.elastic_ep import ElasticEPStateManager

    return ElasticEPStateManager.instance()


def _shared_store(is_elastic: bool) -> Any:
    """In elastic mode SGLang may have one of its own, which ranks that join later reach too."""
    from sglang.srt.distributed import utils

    own = utils.get_global_tcp_store() if is_elastic else None
    return cast(Any, dist.group.WORLD).get_group_store() if own is None else own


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
        "with --elastic-ep-backend it plans every rebalance, also after a fault or a resize. But "
        "in scaling down, SGLang first gives lost experts a slot by its own rule": (
            moe.elastic_ep_backend is not None
        ),
    }
    return [text for text, applies in concerns.items() if applies]


def _slots_by_expert(slots: np.ndarray, experts: int) -> tuple[np.ndarray, np.ndarray]:
    """Each expert's slots [layers, experts, most replicas], padded with -1, and their number.

    `slots` has -1 where a rank is dead.
    """
    counts = np.stack([np.bincount(row[row >= 0], minlength=experts) for row in slots])
    table = np.full((*counts.shape, counts.max()), -1)
    by_expert = np.argsort(slots, kind="stable")[:, (slots[0] < 0).sum() :]
    table[np.arange(counts.max()) < counts[..., None]] = by_expert.ravel()
    return table, counts
