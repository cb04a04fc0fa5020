"""The batches that a trace is played in: as given, or else as recorded."""

from __future__ import annotations

import argparse
import math
from typing import NamedTuple

from moe_placement.formats.recording import MOST_TOKENS, Recording
from moe_placement.offline.batches import in_words, parse_sizes, prefill_from, sizes_like

_MOST_DECODING = 2048  # requests on a rank. A larger --tokens-per-rank can only be prefill
_GPUS_IN_A_NODE = 8
# On more ranks than a node has, a batch of up to this size may well be meant for each of them.
_ONE_GPUS_DECODE, _ONE_GPUS_PREFILL = 512, 32_768


class Batching(NamedTuple):
    sizes: list[int] | None  # of successive passes, all ranks together
    prefill_from: float  # the size from which one is prefill
    is_data_parallel: bool  # whether that is known
    is_recorded: bool = False
    hints: tuple[str, ...] = ()

    def in_words(self, ranks: int) -> str:
        if self.sizes is None:
            return (
                "No batch size is known, so each step of the trace is taken for a large batch, "
                "as in prefill. For decode, give --tokens-per-rank or --batch-size"
            )
        text = f"Played in passes of {in_words(self.sizes)} tokens, of all ranks together"
        kinds = {size >= self.prefill_from for size in self.sizes}
        if len(kinds) > 1:
            kind = f"from {math.ceil(self.prefill_from):,} tokens, a pass is prefill"
        else:
            kind = f"{self.sizes[0] / ranks:,.6g} on a rank, in " * (len(set(self.sizes)) == 1)
            kind += "prefill" if True in kinds else "decode"
        return f"{text} ({'as recorded; ' * self.is_recorded}{kind})"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "the batches", "by default as the trace records them"
    ).add_argument
    add("--tokens-per-rank", metavar="N[xM],...", help="in a pass, with data-parallel attention")
    add("--batch-size", metavar="N[xM],...", help="tokens of all ranks, or a mix: 32x15,4096")
    add("--prefill", action="store_true", help="every pass is prefill")
    add("--two-batch-overlap", action="store_true", help="half a batch computes as half is sent")
    add("--top-k", type=int, metavar="K", help="a token's experts, if nothing else tells")


def resolve(args: argparse.Namespace, recording: Recording, ranks: int) -> Batching:
    if args.tokens_per_rank is not None and args.batch_size is not None:
        raise ValueError("give --tokens-per-rank or --batch-size, not both")
    if args.tokens_per_rank is not None:
        sizes = [ranks * n for n in parse_sizes(args.tokens_per_rank, "--tokens-per-rank")]
        if max(sizes) > MOST_TOKENS:
            raise ValueError(f"--tokens-per-rank makes a pass of over {MOST_TOKENS:,} tokens")
        first_prefill = prefill_from(sizes, ranks, _MOST_DECODING)
        return Batching(sizes, 0 if args.prefill else first_prefill, True)
    is_parallel = args.two_batch_overlap or bool(recording.get("is_data_parallel"))
    if args.batch_size is not None:
        sizes = parse_sizes(args.batch_size)
        first_prefill = 0 if args.prefill else prefill_from(sizes, ranks)
        return Batching(
            sizes, first_prefill, is_parallel, hints=_hints(sizes, first_prefill, ranks)
        )
    if recording.get("batch_sizes") and not _prices_only_tokens(args):
        sizes = sizes_like(recording["batch_sizes"])
        return Batching(sizes, 0 if args.prefill else prefill_from(sizes, ranks), is_parallel, True)
    if args.two_batch_overlap:
        raise ValueError("--two-batch-overlap halves a batch, so it needs --tokens-per-rank")
    return Batching(None, 0, is_parallel)


def _prices_only_tokens(args: argparse.Namespace) -> bool:
    """Whether the options take a step of the trace for one batch."""
    is_the_papers = getattr(args, "bound", False) or getattr(args, "load_first", False)
    return is_the_papers or (
        args.seconds_per_token is not None and args.seconds_per_replica is None
    )


def _hints(sizes: list[int], first_prefill: float, ranks: int) -> tuple[str, ...]:
    size = min(sizes)
    one_gpus = _ONE_GPUS_PREFILL if size >= first_prefill else _ONE_GPUS_DECODE
    if size >= ranks and (ranks <= _GPUS_IN_A_NODE or size > one_gpus):
        return ()
    share = f"fewer than the {ranks} ranks" if size < ranks else f"only {size / ranks:.3g} on each"
    return (
        f"Hint: --batch-size counts all ranks together, and {size:,} tokens are {share}. If that "
        f"is one GPU's batch, give --tokens-per-rank {size} instead.",
    )
