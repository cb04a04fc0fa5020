"""Seeing on a CPU what a pass would ask of a GPU."""

import contextlib

import pytest
import torch
from torch import Tensor
from torch.fx.experimental.proxy_tensor import make_fx
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

aten = torch.ops.aten

_READS = {Tensor.cpu, Tensor.tolist}
_UPLOADS = {torch.tensor, torch.as_tensor, Tensor.new_tensor}
# On a GPU these wait for the device, to learn a value or the size of their result.
_WAITS = {
    aten._local_scalar_dense,
    aten.nonzero,
    aten.masked_select,
    aten._unique2,
    aten.unique_consecutive,
    aten.bincount,
    aten.equal,
}


class _Calls(TorchFunctionMode):
    def __init__(self, seen):
        self.seen = seen

    def __torch_function__(self, func, types, args=(), kwargs=None):
        if func in _READS | _UPLOADS:
            self.seen.append(func.__name__)
        return func(*args, **(kwargs or {}))


class _Operations(TorchDispatchMode):
    def __init__(self, seen):
        super().__init__()
        self.seen = seen

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        unsized = func is aten.repeat_interleave.Tensor and kwargs.get("output_size") is None
        masked = func is aten.index.Tensor and any(
            index is not None and index.dtype == torch.bool for index in args[1]
        )
        if func.overloadpacket in _WAITS or unsized or masked:
            self.seen.append(func.overloadpacket.__name__)
        return func(*args, **kwargs)


@contextlib.contextmanager
def host_transfers():
    """Yields a list that gets a name for each transfer between host and device, either way."""
    seen, from_numpy = [], torch.from_numpy
    with pytest.MonkeyPatch.context() as patch, _Calls(seen), _Operations(seen):
        patch.setattr(torch, "from_numpy", lambda array: seen.append("upload") or from_numpy(array))
        yield seen


class FailingAllocation(TorchDispatchMode):
    """Runs out of memory at the `nth` operation that allocates, and counts them all."""

    def __init__(self, nth):
        super().__init__()
        self.nth, self.allocations = nth, 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        results = func._schema.returns
        if func.namespace == "aten" and any(
            "Tensor" in str(result.type) and result.alias_info is None for result in results
        ):
            self.allocations += 1
            if self.allocations == self.nth:
                raise torch.OutOfMemoryError(f"injected in {func}")
        return func(*args, **(kwargs or {}))


def capture(function, *inputs):
    """Like a CUDA graph, the result repeats the tensor operations of a call and none of its Python.

    Unlike one, recording it also runs them.
    """
    return make_fx(function, _error_on_data_dependent_ops=True)(*inputs)


class Graphs:
    """A backend for torch.compile that counts the graphs which are built and which are run."""

    def __init__(self, backend="aot_eager"):
        self.built, self.runs, self._backend = 0, 0, backend

    def __deepcopy__(self, memo):
        return self  # generate() copies its settings

    def __call__(self, graph, inputs):
        self.built += 1
        compiled = torch._dynamo.lookup_backend(self._backend)(graph, inputs)

        def run(*args):
            self.runs += 1
            return compiled(*args)

        return run
