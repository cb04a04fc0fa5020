"""Each fact about a model is right, or unknown."""

import json
import types

import pytest
import safetensors.torch
import torch

from moe_placement._engines import facts
from moe_placement.formats.model_config import read_model_config
from support import models

PLAIN = {
    "num_hidden_layers": 8,
    "hidden_size": 64,
    "moe_intermediate_size": 32,
    "num_experts": 4,
    "num_experts_per_tok": 2,
    "dtype": "bfloat16",
}
GATED = 3 * 64 * 32


@pytest.fixture
def read(tmp_path):
    def run(fields, **files):
        for name, content in (files | {"config": PLAIN | fields}).items():
            (tmp_path / f"{name}.json").write_text(json.dumps(content))
        return read_model_config(tmp_path)

    return run


@pytest.mark.parametrize(
    ("fields", "layers"),
    [
        ({"first_k_dense_replace": 3, "moe_layer_freq": 2}, [4, 6]),
        ({"moe_layer_freq": [0, 0, 1, 0, 1, 1, 0, 0]}, [2, 4, 5]),
        ({"decoder_sparse_step": 2, "mlp_only_layers": [3]}, [1, 5, 7]),
        ({"hybrid_override_pattern": "MEM*EMEM"}, [1, 4, 6]),
        ({"num_hidden_layers": None, "layers_block_type": ["mamba", "moe", "attention"]}, [1]),
        ({"expert_layer_period": 4, "expert_layer_offset": 1}, [1, 5]),
        ({"moe_layer_start_index": 3, "moe_layer_end_index": 6}, [3, 4, 5, 6]),
        ({"moe_layers_enum": "4,5,6"}, [4, 5, 6]),
        ({"moe_every_n_blocks": 2}, None),
        ({"moe_layer_freq": [0, 1]}, None),
        ({"is_encoder_decoder": True}, None),
    ],
)
def test_moe_layers(read, fields, layers):
    model = read(fields)
    assert model.moe_layers == layers
    assert ("Unknown: its MoE layers" in model.in_words()) == (layers is None)


@pytest.mark.parametrize(
    ("fields", "layers"),
    [
        ({}, []),
        ({"num_nextn_predict_layers": 1}, [8]),
        ({"num_mtp_modules": 3}, [8, 9, 10]),
        ({"num_mtp_modules": 3, "num_nextn_predict_layers": 1}, None),
    ],
)
def test_prediction_layers(read, fields, layers):
    assert read(fields).prediction_layers == layers


@pytest.mark.parametrize(
    ("fields", "parameters"),
    [
        ({"intermediate_size": 999}, GATED),
        ({"routed_expert_hidden_size": 16}, 3 * 16 * 32),
        ({"mlp_hidden_act": "relu2"}, 2 * 64 * 32),
        ({"hidden_act": "gelu"}, None),
        ({"expert_bottleneck_dim": 8}, None),
    ],
)
def test_parameters_are_the_same_for_commands_and_engines(read, fields, parameters):
    in_engine = types.SimpleNamespace(hf_text_config=types.SimpleNamespace(**PLAIN | fields))
    assert read(fields).expert_parameters == parameters
    assert facts.ModelFacts.of_config(in_engine).expert_parameters == (parameters or 0)


def quantized(**scheme):
    return {"quantization_config": scheme}


def group(bits, target, **more):
    return {"weights": {"num_bits": bits, **more}, "targets": [target]}


@pytest.mark.parametrize(
    ("fields", "beside", "bits"),
    [
        ({}, None, 16),
        ({"dtype": None}, None, None),
        (quantized(quant_method="fp8"), None, 8),
        (quantized(quant_method="fp8") | {"expert_dtype": "fp4"}, None, 4 + 8 / 32),
        (quantized(quant_method="gptq", bits=4, group_size=128), None, 4 + 16 / 128),
        (quantized(quant_method="fp8", ignored_layers=["re:.*experts.*"]), None, 16),
        (quantized(quant_method="fp8", ignored_layers=["*shared_experts*", "mlp.gate"]), None, 8),
        (quantized(config_groups={"a": group(8, "q_proj"), "b": group(4, "experts")}), None, 4),
        (quantized(quant_method="a new one"), None, None),
        ({}, {"quant_algo": "NVFP4"}, 4 + 8 / 16),
        ({"enable_moe_block": True}, {"quant_algo": "NVFP4", "exclude_modules": ["*.mlp*"]}, 4.5),
        ({}, {"quant_algo": "NVFP4", "exclude_modules": ["*.mlp*"]}, None),
        ({"quantize": "w8a8_dynamic"}, None, 8),
        ({"quantization": "a new one"}, None, None),
        ({"is_quantized_somehow": True}, None, None),
        ({"compression_config": {"config_groups": {"a": group(4, "Linear")}}}, None, 4),
        ({"quantization": {"bits": 4, "layers.0.mlp.switch_mlp.up_proj": {"bits": 8}}}, None, 8),
        (
            quantized(quant_method="gptq", bits=4, dynamic={"+:.*experts.*": {"bits": 8}}),
            None,
            None,
        ),
        ({}, {"quant_algo": None, "kv_cache_quant_algo": "FP8"}, 16),
    ],
)
def test_an_experts_bytes(read, fields, beside, bits):
    files = {"hf_quant_config": {"quantization": beside}} if beside else {}
    assert read(fields, **files).expert_bytes == (bits and GATED * bits / 8)


@pytest.mark.parametrize(("written", "bits"), [("W8A8_DYNAMIC", 8), ("FLOAT", 16), ("W3A3", None)])
def test_ascends_description_overrules_the_config(read, written, bits):
    tensors = {f"model.layers.0.mlp.experts.{e}.up_proj.weight": written for e in range(4)}
    described = {"model_quant_type": "W4A8", "model.layers.0.mlp.gate.weight": "FLOAT"} | tensors
    model = read({"expert_dtype": "fp4"}, quant_model_description=described)
    assert model.expert_bytes == (bits and GATED * bits / 8)


def test_an_unknown_file_on_quantization_leaves_the_bytes_unknown(read):
    assert read({}, my_quantizer={"format": 3}).expert_bytes is None


@pytest.mark.parametrize(
    "fields", [{"num_hidden_layers": 10**5}, {"vision_config": {"depth": 10**9}}]
)
def test_too_many_layers_are_refused_unbuilt(read, fields):
    with pytest.raises(ValueError, match="over the limit of 4,096 layers"):
        read({"model_type": "mixtral"} | fields)


def test_the_weights_overrule_the_fields(read, tmp_path):
    shapes = {"weight": (32, 32), "weight_scale": (32, 4)}
    tensors = {
        f"model.layers.{layer}.mlp.{owner}.{matrix}.{name}": torch.zeros(shape, dtype=torch.uint8)
        for layer in (2, 5, 8)
        for owner in ("shared_experts", *(f"experts.{e}" for e in range(6)))
        for matrix in ("up_proj", "down_proj")
        for name, shape in shapes.items()
    }
    safetensors.torch.save_file(tensors, tmp_path / "model.safetensors")
    model = read({})
    assert (model.moe_layers, model.prediction_layers) == ([2, 5], [8])
    assert (model.experts, model.expert_bytes) == (6, 2 * 32 * 36)


def test_a_part_of_the_weights_proves_nothing(tmp_path, caplog):
    models.tiny("deepseek_v3").save_pretrained(tmp_path, max_shard_size="30KB")
    whole = read_model_config(tmp_path)
    assert (whole.moe_layers, whole.expert_bytes) == ([1, 2], 3 * 32 * 16 * 4)
    max(tmp_path.glob("*.safetensors")).unlink()
    part = read_model_config(tmp_path)
    assert (part.moe_layers, part.source) == ([1, 2], "the names of its config's fields")
    assert "some of their files are missing" in caplog.text


def test_the_family_supplies_what_the_fields_leave_out(read):
    assert read({"model_type": "jamba", "intermediate_size": 32}).moe_layers == [1, 3, 5, 7]


def test_a_configs_own_code_is_never_run(read, tmp_path):
    (tmp_path / "mine.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    code = {"AutoConfig": "mine.Config", "AutoModel": "mine.Model"}
    assert read({"model_type": "mine", "auto_map": code}).expert_parameters == GATED
    assert not (tmp_path / "ran").exists()
