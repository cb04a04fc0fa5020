"""The best fixed placement for a scenario: what `plan` writes, and what an answer scores."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from moe_placement.offline.best_by_time import BestByTime
from moe_placement.offline.scenario import Scenario
from moe_placement.placement import Placement, keep_slots
from moe_placement.planning.best_fixed import best_fixed_layer
from moe_placement.timing.exchange import depends_on_placement

# A placement serves far longer than most traces last. So unless its price is given, a copy is made
# if it lowers the busiest rank's load by this share of the mean, repaid in the trace or not.
_WORTH_A_COPY = 2e-4


def fixed_plan(scenario: Scenario, on_layer: Callable[[], object] = lambda: None) -> Placement:
    """It is for replicas that share evenly, which is how an engine serves a map."""
    start, cost, topology = scenario.start, scenario.cost, scenario.topology
    by_time = None
    if scenario.sizes or depends_on_placement(cost.exchange):
        rule = scenario.controller(start, "fixed").split_rule("even")
        fitted = dataclasses.replace(scenario, seed=scenario.seed + 1)  # other batches judge it
        by_time = BestByTime(fitted.windows(rule), rule, topology, fitted.batches, fitted.routing)

    def plan_layer(layer: int) -> np.ndarray:
        loads, held = scenario.loads[:, layer], start.slots[layer]
        price = _WORTH_A_COPY * scenario.is_held
        if scenario.is_held and scenario.weighs_copies and loads.any():
            tokens_per_copy = cost.seconds_per_copy / cost.seconds_per_token
            price = float(np.clip(tokens_per_copy * start.num_ranks / loads.sum(), 1e-9, 1e9))
        if by_time:
            return by_time.layer(layer, held, price)
        speeds = cost.speeds(start.num_ranks)
        return best_fixed_layer(loads, held, scenario.seed, topology, price, speeds)

    layers, pool = [], ThreadPoolExecutor(os.cpu_count())  # the kernels release the GIL
    try:
        for slots in pool.map(plan_layer, range(start.num_layers)):
            layers.append(slots)
            on_layer()
    finally:
        pool.shutdown(cancel_futures=True)
    return keep_slots(Placement(layers), start)
