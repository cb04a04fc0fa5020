"""Memory on the host, where ranks on the CPU keep their experts."""

from __future__ import annotations

import contextlib
import ctypes
import mmap
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from torch import Tensor

_MADV_PAGEOUT = 21


def give_back_freed_memory() -> None:
    """glibc keeps freed blocks of an expert's size for reuse, which can double the memory held."""
    with contextlib.suppress(AttributeError, OSError, TypeError):  # there is no glibc
        ctypes.CDLL(None).malloc_trim(0)


def give_back_file_pages(tensors: Iterable[Tensor]) -> None:
    """Let go of the pages of those `tensors` that are mapped from a file. They stay readable.

    A checkpoint's mapping outlives its experts, since the model's other tensors are in it too.
    """
    with contextlib.suppress(AttributeError, OSError, TypeError):  # this is not Linux
        mappings = (line.split() for line in Path("/proc/self/maps").read_bytes().splitlines())
        of_files = [[int(x, 16) for x in each[0].split(b"-")] for each in mappings if int(each[4])]
        for tensor in (each for each in tensors if each.is_cpu and not hasattr(each, "to_local")):
            start = tensor.data_ptr() // mmap.PAGESIZE * mmap.PAGESIZE
            if any(low <= start and start + tensor.nbytes <= high for low, high in of_files):
                pages = ctypes.c_void_p(start), ctypes.c_size_t(tensor.nbytes)
                ctypes.CDLL(None).madvise(*pages, _MADV_PAGEOUT)


def copy_bytes(destination: Tensor, source: Tensor) -> None:
    """On the CPU by this thread alone: on a busy machine, helpers would have to wait for cores."""
    if destination.is_cpu and source.is_cpu:
        np.copyto(destination.numpy(), source.numpy())
    else:
        destination.copy_(source)
