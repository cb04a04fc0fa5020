"""The answer for a run: its own rows, and the others played on the loads that it logged."""

from __future__ import annotations

import dataclasses
from typing import Any

from moe_placement.cost import CostModel
from moe_placement.offline.gain import words
from moe_placement.offline.gain.asking import Question, usual_spare_slots
from moe_placement.offline.gain.logged import LoggedRun
from moe_placement.offline.report.history import History
from moe_placement.offline.scenario import Scenario
from moe_placement.placement import Placement
from moe_placement.policies.topology import Topology
from moe_placement.timing.exchange import Router


def gain_of_run(history: History, context: int, throughput: float | None) -> dict[str, Any] | None:
    """As `Question.ask` gives it, or None if nothing was served. `throughput` is the run's own."""
    totals, so_far = history.totals.as_dict(), history.so_far
    if not (totals["tokens"] and totals["passes"] and totals["unmoved_seconds"] > 0):
        return None
    logged = LoggedRun(history.run, totals, so_far.recording(), so_far.steps)
    # A rank that is slow at the end was not slow throughout.
    cost = dataclasses.replace(CostModel(**history.cost), rank_speeds=None)
    step = logged.step(context)
    # The run served as "live", unless it was a trial.
    today = "now" if logged.is_a_trial else "live"
    if (loads := history.logged_loads()).any():
        rows = "now", "round_robin", *("eplb", "eplb_global") * (not logged.is_a_trial), "plan"
        scenario = _scenario(logged, loads, cost)
        question = Question(
            scenario,
            step,
            logged.recording.get("expert_bytes"),
            throughput=throughput,
            throughput_of=today,
            spare_slots=usual_spare_slots(scenario),
            rows=rows,
        )
        result = question.ask(corrected=logged.corrected, labels=logged.labels, ours=("live",))
    else:
        answer = logged.own_answer(step)
        result = words.as_json(
            answer.at_throughput(throughput, today) if throughput else answer, logged.labels
        )
    own = " and ".join(f'"{result["answer"]["rows"][name]["label"]}"' for name in ("now", "live"))
    result["answer"]["assumptions"][:0] = [
        *words.of_the_step(step, logged.sizes, cost.exchange is not None),
        f"{own} were priced pass by pass as the run went, with all their copies. The other rows "
        "are played on the loads in the log",
        *["The log does not tell a token's experts, so they are taken to be " + str(logged.top_k)]
        * ("top_k" not in logged.recording),
    ]
    return result


def _scenario(logged: LoggedRun, loads: Any, cost: CostModel) -> Scenario:
    is_routed, model = loads.any((0, 2)), logged.model
    first = Placement(Placement(logged.run["slots"]).slots[is_routed])
    topology = Topology.of(first, first.num_ranks // logged.recording.get("nodes", 1), None)
    router = Router(logged.top_k, *(model.groups if model else (1, 1)))
    return Scenario(
        loads[:, is_routed], None, logged.sizes, first, True, topology, router, lambda _: cost
    )
