"""What an engine reveals about its ranks and its model, and the prices that follow."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import torch

from moe_placement._engines.settings import EngineSettings
from moe_placement._engines.steps import Steps
from moe_placement._support.nodes import count_nodes
from moe_placement.cost import EXCHANGE_PRICES, CostModel
from moe_placement.routing.rule import SplitRule
from moe_placement.timing import hardware
from moe_placement.timing.exchange import Router

# With no size known, a copy is priced at this share of a rank's time between two rebalances.
_SHARE_OF_INTERVAL = 0.01
# A copy that is made beside serving only shares a link with the tokens, and is then put in its
# slot. This share of its time is assumed to be lost.
_ASYNC_STALL = 0.25
_PER_PASS = (
    "seconds_per_token",
    "seconds_per_replica",
    "seconds_per_call",
    "seconds_to_choose",
    *EXCHANGE_PRICES,
)


Shape = tuple[int, int, int]  # layers, experts, and slots on a rank


class Layout(NamedTuple):
    slots: int  # in a layer, over all ranks
    ranks: int
    nodes: int
    groups: int | None  # to be kept inside nodes

    @property
    def width(self) -> int:
        return self.slots // self.ranks

    def shape_of(self, layers: int, experts: int) -> Shape:
        """What tells a draft model from its target. A resize changes none of it."""
        return layers, experts, self.width

    def fits(self, experts: int) -> bool:
        """Whether the slots can be filled without putting an expert twice on a rank."""
        return self.width <= experts

    def is_filled_by(self, slots: np.ndarray, experts: int) -> bool:
        """Whether the map `slots` [layers, slots] is whole, which it is not during a resize."""
        if slots.shape[1] != self.slots or slots.min() < 0:
            return False
        return all(len(np.unique(layer)) == experts for layer in slots)

    def nodes_and_groups(self, experts: int) -> tuple[int, int | None]:
        """A Controller's `ranks_per_node` and `expert_groups`."""
        nodes, groups = self.nodes if self.ranks % self.nodes == 0 else 1, self.groups or 1
        fit = groups % nodes == experts % groups == 0 and self.width <= experts // nodes
        return self.ranks // nodes, groups if fit else None


class ModelFacts(NamedTuple):
    expert_parameters: int = 0  # 0 if unknown
    expert_bytes: int = 0
    # Steps between rebalances, over the steps that the loads cover.
    interval_per_window: float = 1.0
    passes: int = 0  # that the loads cover; 0 if unknown
    times_counted: int = 1  # ranks that each count the same token
    name: str = ""
    layer_ids: tuple[int, ...] = ()  # the model's own numbers for its MoE layers, if known
    top_k: int = 0  # 0 if unknown
    gpu: hardware.Gpu | None = None  # if it is one of the named ones
    width: int = 0  # of a token's row; 0 if unknown
    groups: tuple[int, int] = (1, 1)  # as ModelConfig has them
    routed_experts: int = 0  # any further ones are shared; 0 if unknown
    # As CostModel names it; or "auto", for "node" in prefill and otherwise "choice".
    exchange: str | None = None
    nodes: int = 0  # that these ranks form, an NVLink domain counting as one; 0 if unknown
    is_nearest: bool = False  # whether the engine itself sends to the nearest replica
    copies_beside_serving: bool = False
    config: dict[str, Any] | None = None  # its plain fields
    ranks: int = 0  # that formed those `nodes` at start-up; 0 if they never change

    @classmethod
    def of_config(cls, model_config: Any) -> ModelFacts:
        """From that of either engine. Tensors cannot tell parameters, since they may be packed."""
        # Not at the top: it brings the planner's compiler, which loading a plugin must not.
        from moe_placement.formats.model_config import fields

        config = fields.plain_fields(getattr(model_config, "hf_text_config", None))
        model = fields.read_fields(config)
        sizes = {"top_k": model.top_k, "width": model.width, "routed_experts": model.experts}
        known: dict[str, Any] = {name: size or 0 for name, size in sizes.items()}
        return cls(model.expert_parameters or 0, groups=model.groups, config=config, **known)

    def during(self, steps: Steps) -> ModelFacts:
        """With what only a window shows: how long it was, and which exchange had most tokens."""
        facts = self
        if steps.elapsed:
            passes = round(len(steps.counts) * steps.weight)
            facts = facts._replace(passes=passes, interval_per_window=steps.elapsed / passes)
        choices = steps.counts.sum(2).max(1)
        is_prefill = choices > hardware.MOST_LOW_LATENCY * steps.senders * (self.top_k or 1)
        if self.exchange == "auto" and 2 * choices[is_prefill].sum() > choices.sum():
            facts = facts._replace(exchange="node")
        return facts

    def router(self, experts: int) -> Router:
        shared = max(experts - self.routed_experts, 0) if self.routed_experts else 0
        return Router((self.top_k or 1) + shared, *self.groups, shared)

    def rule(self, settings: EngineSettings, slots: np.ndarray) -> SplitRule:
        """For `slots` [layers, ranks, width]."""
        ranks = slots.shape[1]
        nodes = self.nodes if self.nodes and ranks % self.nodes == 0 else 1
        rule = SplitRule.of(
            "auto",
            self.cost(settings, np.ones((1, slots.max() + 1)), ranks, slots.shape[2]),
            slots,
            ranks // nodes,
        )
        return rule.with_router(self.router(rule.experts))

    def corrected(self, layout: Layout) -> Layout:
        """Engines count the hosts of all pipeline stages, but experts move inside one stage.

        They also keep groups inside nodes, which is left to the prices if the exchange is known.
        """
        nodes = self.nodes if self.nodes and self.ranks in (0, layout.ranks) else layout.nodes
        groups = None if self.exchange and self.expert_parameters else layout.groups
        return layout._replace(nodes=nodes if layout.ranks % nodes == 0 else 1, groups=groups)

    def nodes_of(self, ranks: list[int]) -> int:
        """As `Topology.nearest` counts them, for these of the engine's ranks."""
        if self.nodes < 2 or not self.ranks:
            return 1
        return count_nodes([rank * self.nodes // self.ranks for rank in ranks]) or len(ranks)

    def cost(
        self, settings: EngineSettings, loads: np.ndarray, ranks: int, slots_per_rank: int = 0
    ) -> CostModel:
        """Prices from the settings, else from the experts' size, else from the interval."""
        cost = self._serving_cost(settings, loads.shape[1], ranks, slots_per_rank)
        # Each counted token and pass stands for this many.
        scaled: dict[str, Any] = {
            name: getattr(cost, name) * self.interval_per_window for name in _PER_PASS
        }
        if self.expert_bytes:
            share = _ASYNC_STALL if self.copies_beside_serving else 1
            near, far = (
                share * hardware.seconds_per_copy(self.expert_bytes, x)
                for x in self._gpu.copy_rates
            )
        else:
            near = far = (
                _SHARE_OF_INTERVAL * scaled["seconds_per_token"] * loads.sum(1).max() / ranks
            )
        near = settings.seconds_per_copy or near
        far = max(near, settings.seconds_per_cross_node_copy or settings.seconds_per_copy or far)
        return dataclasses.replace(
            cost, **scaled, seconds_per_copy=near, seconds_per_cross_node_copy=far
        )

    @property
    def _gpu(self) -> hardware.Gpu:
        return self.gpu or hardware.GPUS[hardware.DEFAULT_GPU]

    def _serving_cost(
        self, settings: EngineSettings, experts: int, ranks: int, slots_per_rank: int
    ) -> CostModel:
        cost, given = CostModel(1e-6, 1, overlap=1, parallel_copies=True), settings.serving_prices()
        if parameters := self.expert_parameters:
            size = hardware.ExpertSize(parameters, self.expert_bytes or 2 * parameters, self.width)
            cost = self._gpu.cost(size, slots_per_rank, experts=experts)
            if self.exchange and ranks > 1:
                exchange = "choice" if self.exchange == "auto" else self.exchange
                cost = self._gpu.with_exchange(cost, size, exchange, ranks, self.nodes or 1)
        if not self.passes:  # without their number, nothing can be paid in each
            given.setdefault("seconds_per_replica", 0)
        if cost.exchange is None:
            given.pop("seconds_per_cross_node_token", None)
        return dataclasses.replace(cost, **given)

    def describe_prices(self, settings: EngineSettings) -> str:
        if settings.seconds_per_token:
            return "at the given prices"
        how = "" if self._gpu.is_fitted else ", scaled from its peaks"
        return f"at the prices of {'the' if self.gpu else 'an assumed'} {self._gpu.name}{how}"


def gpu_name(device: torch.device) -> str:
    return torch.cuda.get_device_name(device) if device.type == "cuda" else ""
