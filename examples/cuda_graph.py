"""A script that captures a forward pass in its own CUDA graph. It needs a GPU.

    torchrun --nproc-per-node 2 examples/cuda_graph.py     # balance the experts
    python examples/cuda_graph.py --watch                  # only count

A replay runs no Python, so the script makes a call before each one and a call after it. This
example has not been run: the same calls are tested on the CPU, with a recording as the graph.
"""

from __future__ import annotations

import argparse
import copy
import os
from typing import Any

import torch
from transformers import AutoModelForCausalLM, Qwen3MoeConfig

import moe_placement as mp

BATCH, REPLAYS = 8, 64


def small_model() -> Any:
    torch.manual_seed(0)
    config = Qwen3MoeConfig(
        vocab_size=512,
        hidden_size=128,
        moe_intermediate_size=128,
        num_hidden_layers=2,
        num_attention_heads=4,
        num_experts=32,
        use_cache=False,
    )
    return AutoModelForCausalLM.from_config(config).eval()


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--watch", action="store_true", help="count, and move nothing")
    only_counts = parser.parse_args().watch
    if not torch.cuda.is_available():
        parser.exit(1, "CUDA graphs need a GPU, and there is none\n")
    torch.cuda.set_device(int(os.environ.get("LOCAL_RANK", 0)))
    model = small_model().cuda()
    untouched = copy.deepcopy(model)
    handle = mp.watch(model) if only_counts else mp.attach(model, shared_batch=True, interval=4)

    ids = torch.zeros((BATCH, 1), dtype=torch.int64, device="cuda")
    inputs = {
        "input_ids": ids,
        "position_ids": torch.zeros_like(ids),
        "attention_mask": torch.ones((BATCH, 1, 1, 1), dtype=torch.bool, device="cuda"),
    }
    with handle.paused():  # libraries set themselves up in a first call, which cannot be captured
        model(**inputs)
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        logits = model(**inputs).logits

    same = 0
    for step in range(REPLAYS):
        ids.copy_(torch.randint(6, ids.shape) + 100 * (step // 16))  # the same on every rank
        handle.before_replay()  # <- the ranks meet, so none launches a graph that another will not
        graph.replay()
        handle.after_replay()  # <- counts the pass; experts move here, and the graph follows them
        same += torch.allclose(logits, untouched(**inputs).logits, atol=1e-3)
    handle.detach()
    print(f"The untouched model's outputs in {same} of {REPLAYS} replays")


if __name__ == "__main__":
    main()
