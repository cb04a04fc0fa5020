"""The servers' tests run only in an engine's own environment, under `make test-engines`."""

import importlib.util
import os
import sys
from pathlib import Path

import pytest

sys.path.insert(0, str(Path(__file__).parent))
collect_ignore = [
    f"{engine}_cpu"
    for engine in ("vllm", "sglang")
    if "VLLM_HOST_IP" not in os.environ or importlib.util.find_spec(engine) is None
]


@pytest.fixture(scope="session")
def reference(tmp_path_factory):
    from served import Reference

    return Reference(tmp_path_factory.mktemp("model"))
