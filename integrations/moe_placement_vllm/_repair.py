"""The one new map that vLLM's fault tolerance makes when ranks die. It never balances again."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from moe_placement._engines import Layout, Survivors
from moe_placement_vllm._policy import Question


def redistribute(
    state: Any,
    original: Callable[..., Any],
    physical_to_logical_map: torch.Tensor,
    num_logical: int,
    num_local_experts: int,
) -> set[tuple[int, int]]:
    """Around `redistribute_expert_placement`, which every survivor calls. Dead slots hold -1.

    It changes the map in place, and returns the layers and experts that vLLM must reload.
    """
    from vllm.distributed import parallel_state

    policy, before = state.policy, physical_to_logical_map.cpu().numpy().copy()
    survivors = Survivors(before.reshape(len(before), -1, num_local_experts).max((0, 2)) >= 0)
    ranks = len(survivors.ranks)
    has_room = num_local_experts <= num_logical <= ranks * num_local_experts
    if policy.balancer.settings.trial or not has_room:
        return original(physical_to_logical_map, num_logical, num_local_experts)

    # Only these two groups have been rebuilt. Between them they reach every survivor.
    groups = [parallel_state.get_tp_group().cpu_group, parallel_state.get_dp_group().cpu_group]
    slots = torch.from_numpy(survivors.of(before))
    if all(group.rank() == 0 for group in groups):
        nodes = policy.balancer.facts_of(len(before), num_logical).nodes_of(survivors.ranks)
        loads = next(iter(state.model_states.values())).last_expert_load
        question = Question(loads, slots, Layout(slots.shape[1], ranks, nodes, 1))
        slots = torch.from_numpy(policy.balancer.propose(*question.arguments(policy)))
    slots = slots.long().contiguous()
    for group in groups:
        group.broadcast(slots, 0).wait()
    after = survivors.among_all(slots.numpy())
    physical_to_logical_map.copy_(torch.from_numpy(after))
    return {(int(layer), int(after[layer, slot])) for layer, slot in np.argwhere(after != before)}
