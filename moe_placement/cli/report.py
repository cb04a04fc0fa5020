"""Say what a run gained, and turn its log into one self-contained HTML page."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

from moe_placement.cli import gain, options
from moe_placement.formats.trace_files.detection import read_numbered_trace


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("log", type=Path, help="the file given to attach(log=...)")
    parser.add_argument(
        "-o", "--output", type=Path, metavar="FILE", help="default: the log's name, .html"
    )
    gain.add_step_arguments(parser)


def run(args: argparse.Namespace) -> dict[str, Any]:
    from moe_placement.offline.report.history import read_history
    from moe_placement.offline.report.run import write_run_report

    output, context = args.output or args.log.with_suffix(".html"), gain.checked_context(args)
    options.check_output(output, args.log)
    try:
        history = read_history(args.log)
    except (ValueError, IsADirectoryError) as error:
        if not _is_a_trace(args.log):
            raise
        raise ValueError(
            f"{error} It reads as a trace. For that: moe-placement replay {args.log} --ranks R "
            f"--report {output}"
        ) from None
    result = write_run_report(history, args.log.name, output, context, args.throughput)
    return result | {"output": str(output)}


def describe(result: dict[str, Any]) -> str:
    answer = result.get("answer")
    lines = [*gain.describe(answer, answer["assumptions"]), ""] if answer else []
    return "\n".join([*lines, "{verdict}\nWrote {output}".format(**result)])


def _is_a_trace(path: Path) -> bool:
    try:
        read_numbered_trace(path)
    except (ValueError, OSError):
        return False
    return True
