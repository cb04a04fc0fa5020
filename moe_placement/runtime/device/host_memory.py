"""Memory on the host, where ranks on the CPU keep their experts."""

from __future__ import annotations

import contextlib
import ctypes

import numpy as np
from torch import Tensor


def give_back_freed_memory() -> None:
    """glibc keeps freed blocks of an expert's size for reuse, which can double the memory held."""
    with contextlib.suppress(AttributeError, OSError, TypeError):  # there is no glibc
        ctypes.CDLL(None).malloc_trim(0)


def copy_bytes(destination: Tensor, source: Tensor) -> None:
    """On the CPU by this thread alone: on a busy machine, helpers would have to wait for cores."""
    if destination.is_cpu and source.is_cpu:
        np.copyto(destination.numpy(), source.numpy())
    else:
        destination.copy_(source)
