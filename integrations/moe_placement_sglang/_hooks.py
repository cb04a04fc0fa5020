"""The hooks around SGLang's rebalancing."""

from __future__ import annotations

import logging
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from moe_placement._engines import EngineBalancer, Layout, ModelFacts, opted_in, require_version

logger = logging.getLogger("sglang.moe_placement")


class Hooks:
    def __init__(self) -> None:
        self._balancer, self._facts = EngineBalancer(logger.name), ModelFacts()

    def note_model(
        self, original: Callable[..., Any], model_config: Any, *args: Any, **kwargs: Any
    ) -> Any:
        """Around `init_by_eplb`, the caller of `rebalance_experts`, which alone sees the model."""
        config = getattr(model_config, "hf_text_config", None)
        inner = getattr(config, "moe_intermediate_size", None) or getattr(
            config, "intermediate_size", 0
        )
        parameters = 3 * getattr(config, "hidden_size", 0) * inner if isinstance(inner, int) else 0
        bytes_each = 1 if getattr(model_config, "quantization", None) else 2
        self._facts = ModelFacts(parameters, parameters * bytes_each)
        return original(model_config, *args, **kwargs)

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

        ranks = num_physical_experts // num_local_physical_experts
        groups = num_groups if algorithm.name.endswith("hierarchical") else None
        layout = Layout(num_physical_experts, ranks, num_nodes, groups)
        _, layers, experts = tokens_per_expert.shape
        if algorithm.name.startswith("elasticity") or not layout.fits(experts):
            logger.warning(
                "moe_placement leaves elastic EP, and more slots per rank than experts, to SGLang"
            )
            sizes = num_physical_experts, num_local_physical_experts, num_groups, num_nodes
            return original(tokens_per_expert, *sizes, algorithm)

        # The rows are a ring whose start is not given, so only their sum is meaningful.
        loads = tokens_per_expert.sum(0).cpu().double().numpy()
        metadata = get_global_expert_location_metadata()
        current = None if metadata is None else metadata.physical_to_logical_map_cpu.numpy()
        if current is not None and len(current) != layers:  # the target's map, asked for a draft
            current = None
        self._balancer.describe(layers, experts, self._facts)
        slots = self._balancer.rebalance(loads, current, layout)
        return tuple(
            torch.from_numpy(array) for array in (slots, *_slots_by_expert(slots, experts))
        )


def install() -> None:
    if not opted_in():
        return
    import sglang

    require_version("SGLang", sglang.__version__, (0, 5, 23), (0, 5))
    from sglang.srt.plugins.hook_registry import HookRegistry, HookType

    hooks = Hooks()
    for target, hook in (
        ("expert_location.ExpertLocationMetadata.init_by_eplb", hooks.note_model),
        ("eplb_algorithms.rebalance_experts", hooks.rebalance_experts),
    ):
        HookRegistry.register(f"sglang.srt.eplb.{target}", hook, HookType.AROUND)
    # A warning, because SGLang loads plugins before it sets up logging.
    logger.warning(
        "moe_placement is active as the EPLB algorithm; it takes effect with --enable-eplb"
    )


def _slots_by_expert(slots: np.ndarray, experts: int) -> tuple[np.ndarray, np.ndarray]:
    """Each expert's slots [layers, experts, most replicas], padded with -1, and their number."""
    counts = np.stack([np.bincount(row, minlength=experts) for row in slots])
    table = np.full((*counts.shape, counts.max()), -1)
    table[np.arange(counts.max()) < counts[..., None]] = np.argsort(slots, kind="stable").ravel()
    return table, counts
