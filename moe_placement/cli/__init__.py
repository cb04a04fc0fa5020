"""The `moe-placement` command."""

from __future__ import annotations

import argparse
import json
import logging
import sys
from collections.abc import Sequence
from importlib import metadata

from moe_placement.cli import compile, plan, replay, report, serve

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    parser = argparse.ArgumentParser(
        prog="moe-placement",
        description="Replay traces, plan placements, serve, and report on runs.",
    )
    parser.add_argument("--version", action="version", version=metadata.version("moe-placement"))
    commands = parser.add_subparsers(dest="command", required=True)
    for module in (replay, plan, report, compile):
        name = module.__name__.rpartition(".")[2]
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        module.add_arguments(command)
        command.add_argument("--json", action="store_true", help="print the result as JSON")
        command.set_defaults(module=module)
    serve.add_arguments(
        commands.add_parser(
            "serve", help=serve.__doc__, description=serve.__doc__, allow_abbrev=False
        )
    )
    args, unknown = parser.parse_known_args(argv)
    if unknown and args.command != "serve":
        parser.error(f"unrecognized arguments: {' '.join(unknown)}")
    logging.basicConfig(format="moe-placement: %(message)s")
    try:
        if args.command == "serve":
            serve.run(args, unknown)
            return 0
        result = args.module.run(args)
    except (ValueError, OSError, ImportError, MemoryError) as error:
        print(f"moe-placement: error: {_describe(error)}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    print(json.dumps(result, indent=2) if args.json else args.module.describe(result))
    return 0


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    return " ".join(str(error).split()) or type(error).__name__
