"""Stands in for SGLang's compiled kernels, whose CPU build is not on PyPI.

They can be imported, and fail if called. Without AMX, SGLang computes in plain PyTorch.
"""


def __getattr__(name):
    if name.startswith("__"):
        raise AttributeError(name)

    def missing(*args, **kwargs):
        raise NotImplementedError(f"sgl_kernel.{name} was called")

    return missing
