"""Whether a run's copies paid off, and how far that can be trusted."""

from __future__ import annotations

from typing import Any

from moe_placement.formats.run_log import RunInfo
from moe_placement.offline.report.history import History
from moe_placement.records.run_totals import trial_advice

# A model that is further than this from the measured times cannot vouch for a saving.
_TRUSTED_ERROR = 0.25
_SLOW_RANKS_NAMED = 8


def verdict(history: History) -> str:
    windows = history.totals.as_dict()["windows"]
    slow = [
        f"Rank {rank} was slow in {count:,} of {windows:,} windows, down to "
        f"{history.least_speeds[rank]:.0%} of the usual speed."
        for rank, count in history.slow_windows.most_common(_SLOW_RANKS_NAMED)
    ]
    if (more := len(history.slow_windows) - len(slow)) > 0:
        slow.append(f"So were {more} more, less often.")
    return " ".join([_of_the_copies(history), *slow])


def _of_the_copies(history: History) -> str:
    totals = history.totals.as_dict()
    if "engine_copies" in totals:
        return _of_a_trial(totals, history.run)
    if totals["copies"] == 0:
        return f"No expert was copied. Imbalance averaged {totals['imbalance']:.2f}."

    saved, spent = totals["saved_seconds"], totals["measured_copy_seconds"]
    error, where = history.model_error(), ""
    if history.run["devices"] == "simulated":
        where = " on these simulated devices"
    if error is None:
        opening = "By the cost model alone, the copies " + _outcome(saved > spent)
    elif abs(saved - spent) <= error.typical * abs(saved):
        opening = "It is unclear whether the copies paid off"
    elif error.typical > _TRUSTED_ERROR:
        opening = "By a cost model that fits this run poorly, the copies " + _outcome(saved > spent)
    else:
        opening = "The copies " + _outcome(saved > spent)
    share = abs(saved - spent) / max(totals["unmoved_seconds"], 1e-30)
    return (
        f"{opening}{where}: {totals['copies']:,} copies took {spent:.3g} s "
        f"({'modelled' if history.is_modelled else 'measured'}) and saved {saved:.3g} s (modelled, "
        f"against never moving), a net {'gain' if saved > spent else 'loss'} of {share:.1%} of "
        f"the MoE layers' modelled time. {_trust(history)} Imbalance averaged "
        f"{totals['imbalance']:.2f}, against {totals['unmoved_imbalance']:.2f} without moving, "
        "taking each window as a whole."
    )


def _outcome(has_paid: bool) -> str:
    return "paid off" if has_paid else "did not pay off"


def _trust(history: History) -> str:
    if history.is_modelled:
        return "The engine times nothing, so the model's error is unknown."
    if (error := history.model_error()) is None:
        return "No layer was timed by itself, so the model's error is unknown."
    side = "below" if error.bias < 0 else "above"
    return (
        f"The model was {abs(error.bias):.0%} {side} the measured times in all, and off by "
        f"{error.typical:.0%} in a typical window."
    )


def _of_a_trial(totals: dict[str, Any], run: RunInfo) -> str:
    saved, engine = totals["trial_saved_seconds"], run["devices"]
    share = abs(saved) / max(totals["engine_seconds"] + totals["engine_copy_seconds"], 1e-30)
    return (
        f"This was a trial: {engine}'s own policy made {totals['engine_copies']:,} copies, for an "
        f"imbalance of {totals['engine_imbalance']:.2f}. moe_placement would have made "
        f"{totals['copies']:,}, for {totals['imbalance']:.2f}. By the cost model alone, that would "
        f"have {'saved' if saved >= 0 else 'cost'} {abs(saved):.3g} s, or {share:.1%} of the time "
        f"spent on the MoE layers and copies. {trial_advice(totals, run)}The rest of this page is "
        "what would have happened."
    )
