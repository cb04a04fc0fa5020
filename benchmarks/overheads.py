"""What counting, copying and loading cost. Run by benchmarks.serving."""

from __future__ import annotations

import functools
import multiprocessing
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
import torch.distributed as dist

import moe_placement as mp
from benchmarks.common import Row, qwen, ratio, timed


@torch.no_grad()
def watching(device: torch.device, width: int) -> Iterator[Row]:
    """One model, watched and unwatched in turn, so that both use the very same memory."""
    model = qwen(device, width, 16, 2)
    # Each turn is one whole window, so its writing is counted. 16 passes is the default.
    for tokens, window, rounds in ((1024, 2, 40), (1, 16, 150)):
        ids = torch.randint(256, (max(1, tokens // 128), min(tokens, 128)), device=device)
        times: dict[bool, list[float]] = {True: [], False: []}
        with tempfile.TemporaryDirectory() as folder:
            for index in range(2 * rounds):
                watched = index % 4 in (1, 2)
                watcher = (
                    mp.watch(model, Path(folder, str(index)), interval=window) if watched else None
                )
                model(ids)
                passes = [
                    timed(functools.partial(model, ids), together=False) for _ in range(window)
                ]
                times[watched].append(sum(passes))
                if watcher:
                    watcher.detach()
        low, median, high = np.quantile(np.divide(times[True], times[False]), [0.25, 0.5, 0.75])
        result = f"{median:.3f} (quartiles {low:.3f} to {high:.3f})"
        yield f"watched over unwatched pass: batch of {tokens:,}", result


def transferring(device: torch.device, width: int) -> Iterator[Row]:
    """Every rank passes all its experts to the next, by `apply` and by bare sends."""
    rank, ranks = dist.get_rank(), dist.get_world_size()
    model = qwen(device, width, 8 * ranks, 2)
    experts = [p for name, p in model.named_parameters() if ".experts." in name]
    sent = [row.clone() for stack in experts for row in stack.detach()[:8]]
    received = [torch.zeros_like(tensor) for tensor in sent]
    runtime = mp.attach(model, policy="fixed")

    def bare() -> None:
        sends = [dist.P2POp(dist.isend, tensor, (rank + 1) % ranks) for tensor in sent]
        receives = [dist.P2POp(dist.irecv, tensor, (rank - 1) % ranks) for tensor in received]
        for work in dist.batch_isend_irecv(receives + sends):
            work.wait()

    def ours() -> None:
        runtime.apply(mp.Placement(np.roll(runtime.placement.slots, 1, axis=1)))

    theirs, mine = np.array([(timed(bare), timed(ours)) for _ in range(41)])[1:].T
    runtime.detach()
    yield (
        "transfer rate over a bare send and receive",
        ratio(theirs.tolist(), mine.tolist()),
    )


def loading(device: torch.device, width: int) -> Iterator[Row]:
    """The rise in a rank's peak memory from loading a checkpoint and then moving every expert."""
    rank, ranks = dist.get_rank(), dist.get_world_size()
    with tempfile.TemporaryDirectory() as folder:
        # Written by another process, so that none of its memory lingers in this one.
        writer = multiprocessing.get_context("spawn").Process(
            target=_save, args=(folder, width, ranks)
        )
        writer.start()
        writer.join()
        for checkpoint, size in (("warm-up", 64), ("real", width)):
            model = qwen(torch.device("meta"), size, 16 * ranks, 2, layers=4)
            dense = sum(p.nbytes for name, p in model.named_parameters() if ".experts." not in name)
            expert = sum(p[0].nbytes for p in model.model.layers[0].mlp.experts.parameters())
            before, staging = _reset_peak(device), 4 * expert
            runtime = mp.attach(
                model, spare_slots=ranks, staging_bytes=staging, checkpoint=Path(folder, checkpoint)
            )
            runtime.apply(mp.Placement(np.roll(runtime.placement.slots, 1, axis=1)))
            rise = _peak(device) - before - dense
    expected = runtime.placement.slots[:, rank].size * expert + staging
    yield "peak expert memory over slots plus staging", f"{rise / expected:.3f}"


def _save(folder: str, width: int, ranks: int) -> None:
    from transformers.utils import logging

    logging.disable_progress_bar()
    for name, size in (("warm-up", 64), ("real", width)):
        qwen(torch.device("cpu"), size, 16 * ranks, 2, layers=4).save_pretrained(Path(folder, name))


def _reset_peak(device: torch.device) -> int:
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
    else:
        Path("/proc/self/clear_refs").write_text("5")
    return _peak(device)


def _peak(device: torch.device) -> int:
    """Bytes: allocated on a GPU, or resident on Linux, mapped files included."""
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated(device)
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
