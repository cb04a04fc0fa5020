"""Quantized checkpoints, and stand-ins in plain PyTorch for the GPU kernels that run them.

Only the kernels are stand-ins. The modules, the quantizers and the loading are transformers' own.
"""

import json
from dataclasses import dataclass
from types import SimpleNamespace

import torch
from safetensors.torch import load_file, save_file
from transformers.integrations import finegrained_fp8, mxfp4
from transformers.quantizers.quantizer_finegrained_fp8 import FineGrainedFP8HfQuantizer

from support import models

BLOCK = 8


def _save(model, folder, config, quantize):
    """`quantize(name, weight)` gives the tensors that stand for one projection's weight."""
    model.save_pretrained(folder)
    weights = load_file(folder / "model.safetensors")
    for name in [name for name in weights if name.endswith("_proj.weight")]:
        weights |= quantize(name, weights.pop(name))
    save_file(weights, folder / "model.safetensors", {"format": "pt"})
    settings = json.loads((folder / "config.json").read_text())
    (folder / "config.json").write_text(json.dumps(settings | {"quantization_config": config}))
    return folder


def save_fp8(folder):
    def quantize(name, weight):
        blocks = weight.unflatten(1, (-1, BLOCK)).unflatten(0, (-1, BLOCK))
        scale = blocks.abs().amax((1, 3), keepdim=True) / 448
        packed = (blocks / scale).view_as(weight).to(torch.float8_e4m3fn)
        return {name: packed, f"{name}_scale_inv": scale[:, 0, :, 0].contiguous()}

    config = {"quant_method": "fp8", "weight_block_size": [BLOCK, BLOCK]}
    return _save(models.tiny("qwen3_moe"), folder, config, quantize)


def save_compressed(model, folder, scheme):
    def fp8(name, weight):
        scale = weight.abs().amax(1, keepdim=True) / 448
        return {name: (weight / scale).to(torch.float8_e4m3fn), f"{name}_scale": scale}

    def int4(name, weight):
        from compressed_tensors.compressors import pack_to_int32

        scale = weight.abs().amax(1, keepdim=True) / 7
        return {
            f"{name}_packed": pack_to_int32((weight / scale).round().to(torch.int8), 4),
            f"{name}_scale": scale,
            f"{name}_shape": torch.tensor(weight.shape),
        }

    bits, kind, layout, quantize = {
        "fp8": (8, "float", "float-quantized", fp8),
        "int4": (4, "int", "pack-quantized", int4),
    }[scheme]
    weights = {"num_bits": bits, "type": kind, "strategy": "channel", "symmetric": True}
    config = {
        "quant_method": "compressed-tensors",
        "format": layout,
        "quantization_status": "compressed",
        "ignore": ["lm_head", "re:.*mlp.gate$"],
        "config_groups": {"group_0": {"targets": ["Linear"], "weights": weights}},
    }
    return _save(model, folder, config, quantize)


def stand_in_for_fp8_kernels(patch):
    def unpacked(weight, scale):
        return weight.float() * scale.repeat_interleave(BLOCK, -1).repeat_interleave(BLOCK, -2)

    def matmul(rows, weight, scale, block_size, dtype, activation_scale=None):
        return (rows.float() @ unpacked(weight, scale).T).to(dtype)

    def batched(rows, weight, scale, block_size, expert_ids):
        # The real kernels leave the rows of no expert unwritten.
        stack = torch.cat([unpacked(weight, scale), torch.full((1, *weight.shape[1:]), torch.nan)])
        return (stack[expert_ids] @ rows.float()[..., None])[..., 0].to(rows.dtype)

    def grouped(rows, weight, scale, offsets, tokens_per_expert, block_size):
        ids = torch.searchsorted(offsets, torch.arange(len(rows)), right=True)
        return batched(rows, weight, scale, block_size, ids)

    kernels = finegrained_fp8.FineGrainedFP8(matmul, batched, grouped)
    patch.setattr(finegrained_fp8, "_FINEGRAINED_FP8", kernels)
    # Without a GPU, this would have the checkpoint dequantized.
    patch.setattr(FineGrainedFP8HfQuantizer, "validate_environment", lambda *args, **kwargs: None)


@dataclass
class _Wrapped:
    """Like the tensor objects of the Triton kernels."""

    storage: SimpleNamespace
    shape: list


def _matmul_ogs(rows, weight, bias, routing, precision_config, gammas, **options):
    assert weight.shape[0] == routing.experts == len(weight.storage.data)
    blocks, scales = weight.storage.data.mT, precision_config.weight_scale.storage.data.mT
    dense = mxfp4.convert_moe_packed_tensors(blocks.unflatten(2, (-1, 16)), scales).float()
    rows = rows if gammas is not None else rows[:, None].expand(-1, routing.ids.shape[1], -1)
    ids = routing.ids.clamp(max=routing.experts - 1)
    output = (rows.float()[:, :, None] @ dense[ids])[:, :, 0] + bias[ids]
    if gammas is not None:
        return (
            (output * gammas[..., None]).where(routing.ids[..., None] == ids[..., None], 0).sum(1)
        )
    gate, up = output[..., ::2].clamp(max=7), output[..., 1::2].clamp(-7, 7)
    return (up + 1) * gate * torch.sigmoid(1.702 * gate)


def mxfp4_gpt_oss(patch):
    """A model as transformers leaves it after loading MXFP4 weights for the Triton kernels."""

    def wrap(tensor, dtype=None):
        return _Wrapped(SimpleNamespace(data=tensor), list(tensor.shape))

    def route(ids, weights, experts):
        return SimpleNamespace(ids=ids, gate_scal=weights, experts=experts), None, None

    def fused_block(block, hidden):
        rows = hidden.flatten(0, 1)
        logits, weights, ids = block.router.forward(rows)
        routing = route(ids, weights, len(block.router.weight))
        return block.experts.forward_routed(rows, *routing).view_as(hidden), logits

    layout = SimpleNamespace(make_default_matmul_mxfp4_w_layout=lambda mx_axis: (None, {}))
    layout.StridedLayout = None
    unused = dict.fromkeys(("FnSpecs", "FusedActivation", "FlexCtx", "InFlexData"), _ignore)
    hub = SimpleNamespace(
        tensor=SimpleNamespace(FP4=None, convert_layout=lambda t, _: t, wrap_torch_tensor=wrap),
        tensor_details=SimpleNamespace(layout=layout),
        matmul_ogs=SimpleNamespace(
            matmul_ogs=_matmul_ogs, PrecisionConfig=SimpleNamespace, **unused
        ),
        swiglu=SimpleNamespace(swiglu_fn=None),
    )
    patch.setattr(mxfp4, "triton_kernels_hub", hub, raising=False)
    patch.setattr(mxfp4, "routing_from_top_k", route)
    patch.setattr(mxfp4, "megablocks_moe_forward", fused_block)

    model = models.tiny("gpt_oss", intermediate_size=64)
    for layer in model.model.layers:
        experts = mxfp4.Mxfp4GptOssExperts(model.config)
        for name in ("gate_up_proj", "down_proj"):
            count, rows, width = getattr(experts, name).shape
            blocks = torch.randint(256, (count, rows, width // 16, 16), dtype=torch.uint8)
            scales = torch.randint(120, 124, blocks.shape[:3], dtype=torch.uint8)
            mxfp4.swizzle_mxfp4_convertops(blocks, scales, experts, name, "cpu", hub)
            getattr(experts, f"{name}_bias").normal_(std=0.1)
        layer.mlp = mxfp4.Mxfp4GptOssMLP(layer.mlp.router, experts)
    return model.eval()


def _ignore(*args, **kwargs):
    return None
