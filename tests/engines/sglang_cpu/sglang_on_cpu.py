"""What SGLang 0.5.23's CPU engine lacks for EPLB, and the faults that tests ask for with FAULT.

The balancing itself is SGLang's own: its recorder, its manager and its weight transfers.
"""

import os
import sys

import observing
import torch


def register():
    """SGLang's plugin hook."""
    from sglang.srt.plugins.hook_registry import HookRegistry, HookType

    hooks = {
        "layers.moe.topk._post_process_topk_ids": _send_to_slots,
        "eplb.eplb_manager.EPLBManager.__init__": _start_with_faults,
        "layers.attention.torch_native_backend.TorchNativeAttnBackend.__init__": _allow_padding,
        "distributed.parallel_state.GroupCoordinator.reduce_scatterv": _reduce_scatter_over_gloo,
        "layers.moe.fused_moe_native.moe_forward_native": _skip_experts_of_other_ranks,
    }
    if version := os.environ.get("PRETEND_VERSION"):
        sys.modules["sglang"].__version__ = version
    if os.environ.get("FAULT") == "weights stay":
        hooks["eplb.expert_location_updater._update_expert_weights"] = lambda *args, **kwargs: {}
    for target, hook in hooks.items():
        HookRegistry.register(f"sglang.srt.{target}", hook, HookType.AROUND)
    torch.get_device_module = lambda device=None: torch.cpu  # a CUDA build would say torch.cuda
    torch.cpu.empty_cache = lambda: None
    torch.cpu.is_current_stream_capturing = lambda: False


def _start_with_faults(original, *args, **kwargs):
    observing.spoil_the_choice(os.environ.get("FAULT"))
    return original(*args, **kwargs)


def _allow_padding(original, backend, *args):
    """Data-parallel ranks pad their batches, with sequences of this length."""
    backend.get_cpu_graph_seq_len_fill_value = lambda: 1
    original(backend, *args)


def _reduce_scatter_over_gloo(original, group, rows, output, sizes):
    """SGLang's own needs NCCL."""
    return output.copy_(group.all_reduce(rows.clone()).split(sizes)[group.rank_in_group])


def _send_to_slots(original, topk_ids, topk_weights, expert_location_dispatch_info, **rest):
    """SGLang maps experts to slots on GPUs only."""
    from sglang.srt.eplb.expert_location_dispatch import topk_ids_logical_to_physical

    slots = topk_ids_logical_to_physical(topk_ids, expert_location_dispatch_info)
    return slots, topk_weights, slots


def _skip_experts_of_other_ranks(original, layer, rows, chosen, config):
    """Their ids are -1. The kernel also needs a token's ids to differ, so each gets its own row."""
    observing.note_work(chosen.topk_ids)
    ids, weights = chosen.topk_ids.reshape(-1, 1), chosen.topk_weights.reshape(-1, 1)
    own = chosen._replace(topk_ids=ids.relu(), topk_weights=weights.masked_fill(ids < 0, 0))
    top_k = chosen.topk_ids.shape[1]
    outputs = original(layer, rows.repeat_interleave(top_k, 0), own, config)
    return outputs.view(len(rows), top_k, -1).sum(1)
