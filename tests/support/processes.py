"""Running a test's function on several gloo processes, over loopback."""

import inspect
import multiprocessing
import runpy
import tempfile
import time
import traceback
from pathlib import Path

import torch
import torch.distributed as dist

# Forking a server that has already imported everything starts a rank in a fraction of a second.
_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["support.preload"])


def start(function, *args):
    """Run a test module's `function` in a process of its own."""
    process = _CONTEXT.Process(target=_call, args=(*_address(function), args))
    process.start()
    return process


def on_ranks(count, function, *args, backend="gloo", device_id=False, may_die=(), seconds=120):
    """Call `function(rank, *args)` on `count` ranks, and fail if any of them does."""
    with tempfile.TemporaryDirectory() as folder:
        target = _address(function)
        processes = [
            start(_rank, *target, args, rank, count, backend, device_id, folder)
            for rank in range(count)
        ]
        deadline = time.monotonic() + seconds
        while any(p.is_alive() for p in processes) and time.monotonic() < deadline:
            if any(Path(folder).glob("*.error")):
                deadline = min(deadline, time.monotonic() + 1)
            time.sleep(0.02)
        for process in processes:
            process.kill()
            process.join()
        errors = [f"rank {f.stem}: {f.read_text()}" for f in sorted(Path(folder).glob("*.error"))]
        assert not errors, "\n".join(errors)
        codes = [p.exitcode for rank, p in enumerate(processes) if rank not in may_die]
        assert not any(codes), f"exit codes {codes}"


def _address(function):
    return inspect.getfile(inspect.unwrap(function)), function.__name__


def _call(file, name, args):
    runpy.run_path(file)[name](*args)


def _rank(file, name, args, rank, count, backend, device_id, folder):
    try:
        if backend == "nccl":
            torch.cuda.set_device(rank)
        bound = torch.device("cuda", rank) if device_id else None
        store = f"file://{folder}/store"
        dist.init_process_group(backend, store, rank=rank, world_size=count, device_id=bound)
        _call(file, name, (rank, *args))
    except BaseException:
        Path(folder, f"{rank}.error").write_text(traceback.format_exc())
        raise


def everyone(value):
    """Each rank's `value`."""
    values = [None] * dist.get_world_size()
    dist.all_gather_object(values, value)
    return values
