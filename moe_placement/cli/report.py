"""Turn a run log into one self-contained HTML page."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

from moe_placement.cli import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("log", type=Path, help="the file given to attach(log=...)")
    parser.add_argument(
        "-o", "--output", type=Path, metavar="FILE", help="default: the log's name, .html"
    )


def run(args: argparse.Namespace) -> dict[str, Any]:
    from moe_placement.offline.report.run import write_run_report

    output = args.output or args.log.with_suffix(".html")
    options.check_output(output, args.log)
    return write_run_report(args.log, output) | {"output": str(output)}


def describe(result: dict[str, Any]) -> str:
    return "{verdict}\nWrote {output}".format(**result)
