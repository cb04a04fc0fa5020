"""Run `transformers serve` with balanced experts. Options that are not listed here are its own."""

from __future__ import annotations

import argparse
import os
from typing import Any

_SETTINGS = ("spare_slots", "interval", "policy", "load_first", "trace", "autosave", "timeout")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", help="a folder or hub id")
    parser.add_argument(
        "--devices", help="a number of simulated devices, or real ones as in cuda:0,cuda:1"
    )
    parser.add_argument("--spare-slots", type=int, help="slots per layer beyond one per expert")
    parser.add_argument("--interval", type=int, help="forward passes in a window")
    parser.add_argument("--policy", help="guarded, paper, periodic or fixed")
    parser.add_argument(
        "--load-first", action="store_true", default=None, help="copy inside large passes"
    )
    parser.add_argument("--run-log", help="a file for one record per window")
    parser.add_argument("--trace", help="a file for each window's counts")
    parser.add_argument("--autosave", help="a file to keep the state in, and to go on from")
    parser.add_argument("--timeout", type=float, help="seconds to wait for another rank")
    parser.add_argument(
        "--own-experts", action="store_true", help="load only the experts that a rank holds"
    )
    parser.add_argument(
        "--port", type=int, default=8000, help="under torchrun, each rank adds its local rank"
    )


def run(args: argparse.Namespace, theirs: list[str]) -> None:
    """Serves until it is stopped."""
    from moe_placement.cli.served_model import run_server

    settings: dict[str, Any] = {name: getattr(args, name) for name in _SETTINGS}
    settings |= {"log": args.run_log, "devices": _devices(args.devices)}
    given = {name: value for name, value in settings.items() if value is not None}
    port = args.port + int(os.environ.get("LOCAL_RANK", 0))
    run_server([args.model, "--port", str(port), *theirs], given, args.own_experts)


def _devices(text: str | None) -> int | list[str] | None:
    if text is None:
        return None
    return int(text) if text.isdigit() else text.split(",")
