"""Quantized models, through the real packages. support/quantized.py has the stand-in kernels."""

import numpy as np
import pytest
import torch
import transformers
from compressed_tensors.compressors import ModelCompressor
from compressed_tensors.offload import as_single_threaded
from compressed_tensors.quantization import QuantizationConfig, apply_quantization_config
from transformers.integrations import mxfp4

import moe_placement as mp
from support import models, quantized, remote_code
from support.processes import on_ranks

load = transformers.AutoModelForCausalLM.from_pretrained


def open_as(way, folder):
    """A model, and what `attach` needs for it."""
    if way == "checkpoint":
        return models.on_meta(folder), {"checkpoint": folder}
    if way == "loaded onto meta":
        return load(folder, device_map="meta", use_kernels=False), {"checkpoint": folder}
    model = load(folder)
    if way == "after a pass":
        model(models.prompts())
    return model, {}


@pytest.mark.parametrize(
    ("way", "implementation"),
    [
        ("loaded", "eager"),
        ("loaded", "batched_mm"),
        ("checkpoint", "grouped_mm"),
        ("loaded onto meta", "grouped_mm"),
    ],
)
def test_fp8_experts_stay_packed(way, implementation, tmp_path, monkeypatch):
    quantized.stand_in_for_fp8_kernels(monkeypatch)
    model, options = open_as(way, quantized.save_fp8(tmp_path))
    model.set_experts_implementation(implementation)
    reference = load(tmp_path)
    models.serve_across_moves(model, reference, devices=3, **options)
    assert model.model.layers[0].mlp.experts.down_proj.dtype == torch.float8_e4m3fn


def test_without_a_gpu_an_fp8_checkpoint_is_dequantized_as_transformers_does(tmp_path):
    model, options = open_as("checkpoint", quantized.save_fp8(tmp_path))
    models.serve_across_moves(model, load(tmp_path), devices=2, **options)
    assert model.model.layers[0].mlp.experts.down_proj.dtype == torch.float32


def fp8_on_ranks(rank, folder, way):
    quantized.stand_in_for_fp8_kernels(pytest.MonkeyPatch())
    reference = load(folder)
    if way == "sharded":
        config = transformers.DistributedConfig(tp_size=2, ep_size=2, tp_plan={})
        model, options = load(folder, distributed_config=config), {}
    else:
        model, options = open_as(way, folder)
    models.serve_across_moves(model, reference, same_weights=way != "sharded", **options)


@pytest.mark.parametrize("way", ["sharded", "checkpoint"])
def test_fp8_under_torchrun(way, tmp_path):
    on_ranks(2, fp8_on_ranks, quantized.save_fp8(tmp_path), way)


@pytest.mark.parametrize(
    ("way", "scheme"),
    [("loaded", "fp8"), ("after a pass", "fp8"), ("checkpoint", "fp8"), ("checkpoint", "int4")],
)
def test_compressed_tensors(way, scheme, tmp_path):
    quantized.save_compressed(models.tiny("qwen3_moe"), tmp_path, scheme)
    model, options = open_as(way, tmp_path)
    models.serve_across_moves(model, load(tmp_path), devices=3, **options)


def compressed_on_ranks(rank, folder):
    with as_single_threaded():  # compressed-tensors cannot load once there is a process group
        model, reference = load(folder), load(folder)
    models.serve_across_moves(model, reference)
    models.serve_across_moves(models.on_meta(folder), reference, checkpoint=folder)


def test_compressed_tensors_under_torchrun_and_watched(tmp_path):
    quantized.save_compressed(models.tiny("qwen3_moe"), tmp_path, "int4")
    on_ranks(2, compressed_on_ranks, tmp_path)
    model = load(tmp_path)
    watcher = mp.watch(model)
    models.assert_same_logits(model, load(tmp_path), models.prompts(), atol=0)
    assert watcher.counts.sum() == 2 * 2 * 21


def compressed_list_experts():
    """Kimi K2's form: each expert's Linear is packed, and its inputs are quantized as it runs."""
    model, arguments = remote_code.with_list_blocks(), {"num_bits": 8, "type": "int"}
    scheme = {
        "targets": ["re:.*experts.*proj"],
        "weights": arguments | {"strategy": "channel"},
        "input_activations": arguments | {"strategy": "token", "dynamic": True, "type": "float"},
    }
    config = QuantizationConfig(config_groups={"experts": scheme})
    apply_quantization_config(model, config)
    for name, parameter in model.named_parameters():
        if name.endswith("weight_scale"):
            parameter.data.uniform_(0.002, 0.004)
    ModelCompressor(quantization_config=config).compress_model(model)
    return model


def test_listed_experts_are_decompressed_first_and_keep_their_quantized_forward():
    models.serve_across_moves(compressed_list_experts(), compressed_list_experts(), devices=3)


def test_mxfp4_is_counted_as_its_router_chooses(monkeypatch):
    model, choices = quantized.mxfp4_gpt_oss(monkeypatch), []
    for layer in model.model.layers:
        layer.mlp.register_forward_hook(lambda _, args, out: choices.append(out[1].topk(2).indices))
    watcher = mp.watch(model)
    model(models.prompts())
    assert watcher.counts.tolist() == [
        np.bincount(c.ravel(), minlength=8).tolist() for c in choices
    ]


def test_mxfp4_blocks_and_scales_move_together(monkeypatch):
    pair = [quantized.mxfp4_gpt_oss(monkeypatch) for _ in range(2)]
    models.serve_across_moves(*pair, devices=3)


def test_mxfp4_is_refused_where_only_a_fused_kernel_can_run_it(monkeypatch):
    model = quantized.mxfp4_gpt_oss(monkeypatch)
    monkeypatch.setattr(mxfp4, "routing_from_top_k", None)
    with pytest.raises(ValueError, match=r"Mxfp4GptOssMLP.*dequantize=True"):
        mp.attach(model, devices=2)
