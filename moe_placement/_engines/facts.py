"""What an engine reveals about its ranks and its model, and the prices that follow."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch

from moe_placement._engines.settings import EngineSettings
from moe_placement.cost import CostModel
from moe_placement.timing import hardware

if TYPE_CHECKING:
    from moe_placement.formats.model_config import ModelConfig

# With no size known, a copy is priced at this share of a rank's time between two rebalances.
_SHARE_OF_INTERVAL = 0.01


Shape = tuple[int, int, int]  # layers, experts, and slots on a rank


class Layout(NamedTuple):
    slots: int  # in a layer, over all ranks
    ranks: int
    nodes: int
    groups: int | None  # to be kept inside nodes

    def shape_of(self, layers: int, experts: int) -> Shape:
        """What tells a draft model from its target. A resize changes none of it."""
        return layers, experts, self.slots // self.ranks

    def fits(self, experts: int) -> bool:
        """Whether the slots can be filled without putting an expert twice on a rank."""
        return self.slots // self.ranks <= experts

    def is_filled_by(self, slots: np.ndarray) -> bool:
        """Whether the map `slots` [layers, slots] is whole, which it is not during a resize."""
        return slots.shape[1] == self.slots and bool(slots.min() >= 0)


class ModelFacts(NamedTuple):
    expert_parameters: int = 0  # 0 if unknown
    expert_bytes: int = 0
    # Steps between rebalances, over the steps that the loads cover.
    interval_per_window: float = 1.0
    passes: int = 0  # that the loads cover; 0 if unknown
    times_counted: int = 1  # ranks that each count the same token
    name: str = ""
    layer_ids: tuple[int, ...] = ()  # the model's own numbers for its MoE layers, if known
    # The global ranks that hold these experts, and how many ranks all pipeline stages have.
    stage_ranks: tuple[int, ...] = ()
    world_size: int = 0
    top_k: int = 0  # 0 if unknown
    gpu: hardware.Gpu | None = None  # if it is one of the named ones

    def within_stage(self, layout: Layout) -> Layout:
        """Engines count the nodes of all pipeline stages, but experts move inside one."""
        if not self.stage_ranks:
            return layout
        nodes = {rank * layout.nodes // self.world_size for rank in self.stage_ranks}
        return layout._replace(nodes=len(nodes))

    def cost(
        self, settings: EngineSettings, loads: np.ndarray, ranks: int, slots_per_rank: int = 0
    ) -> CostModel:
        """Prices from the settings, else from the experts' size, else from the interval."""
        per_token, read, per_call, choosing = settings.seconds_per_token, 0.0, 0.0, 0.0
        if parameters := self.expert_parameters:
            size = hardware.ExpertSize(parameters, self.expert_bytes or 2 * parameters)
            usual = (self.gpu or hardware.GPUS[hardware.DEFAULT_GPU]).cost(size, slots_per_rank)
            read = usual.seconds_per_replica
            if not per_token:
                per_token, per_call = usual.seconds_per_token, usual.seconds_per_call
                choosing = usual.seconds_to_choose
        per_replica = settings.seconds_per_replica
        if per_replica is None:
            per_replica = read if self.passes else 0.0
        # Each counted token and pass stands for this many.
        per_token = (per_token or 1e-6) * self.interval_per_window
        per_replica *= self.interval_per_window
        per_call *= self.interval_per_window
        if self.expert_bytes:
            near = hardware.seconds_per_copy(self.expert_bytes, hardware.NODE_LINK_BYTES)
            far = hardware.seconds_per_copy(self.expert_bytes, hardware.NETWORK_BYTES)
        else:
            near = far = _SHARE_OF_INTERVAL * per_token * loads.sum(1).max() / ranks
        near = settings.seconds_per_copy or near
        far = max(near, settings.seconds_per_cross_node_copy or settings.seconds_per_copy or far)
        return CostModel(
            per_token,
            near,
            seconds_per_replica=per_replica,
            seconds_per_call=per_call,
            seconds_per_cross_node_copy=far,
            overlap=1,
            parallel_copies=True,
            seconds_to_choose=choosing * self.interval_per_window,
        )

    def describe_prices(self, settings: EngineSettings) -> str:
        if settings.seconds_per_token:
            return "at the given prices"
        usual = hardware.GPUS[hardware.DEFAULT_GPU]
        return (
            f"at the prices of {'the ' + self.gpu.name if self.gpu else 'an assumed ' + usual.name}"
        )


def expert_parameters(model_config: Any) -> int:
    """From the config of either engine, or 0. Tensors cannot tell, since weights may be packed."""
    return _fields_of(model_config).expert_parameters or 0


def top_k(model_config: Any) -> int:
    """From the config of either engine, or 0."""
    return _fields_of(model_config).top_k or 0


def _fields_of(model_config: Any) -> ModelConfig:
    # Not at the top: it brings the planner's compiler, which loading a plugin must not.
    from moe_placement.formats.model_config import fields

    config: Any = getattr(model_config, "hf_text_config", None)
    content = config.to_dict() if hasattr(config, "to_dict") else getattr(config, "__dict__", {})
    return fields.read_fields(fields.flattened(content))


def gpu_name(device: torch.device) -> str:
    return torch.cuda.get_device_name(device) if device.type == "cuda" else ""


def gpu_of(device: torch.device) -> hardware.Gpu | None:
    return hardware.gpu_called(gpu_name(device))
