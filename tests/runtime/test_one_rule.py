"""What the host prices is what the device does. test_triton_kernel.py adds the kernel."""

import pytest

from moe_placement.routing.rule import Split
from support import routing


@pytest.mark.parametrize(
    "split", [split for split in Split if split is not Split.NEAREST]
)  # SGLang's own
@pytest.mark.parametrize(("experts", "ranks", "spare"), routing.LAYOUTS)
@pytest.mark.parametrize("is_shared", [True, False])
def test_the_device_splits_as_the_host_does(split, experts, ranks, spare, is_shared):
    senders = 1 if is_shared or split is Split.BEST else ranks  # which needs the whole batch
    routing.hold_the_device_to_the_host(split, experts, ranks, spare, senders)
