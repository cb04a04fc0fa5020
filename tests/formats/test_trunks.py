"""A config tells the size of the rest of the model. Built models show whether it is right."""

import json
from pathlib import Path

import huggingface_hub
import pytest

from benchmarks.published import DEEPSEEK_V3
from moe_placement.formats.model_config import family, read_model_config
from support import models


@pytest.mark.parametrize("name", [name for name in models.FAMILIES if name != "dbrx"])
def test_the_trunk_has_the_matrices_that_are_no_routed_experts(name, tmp_path):
    model = models.tiny(name, tie_word_embeddings=False)
    model.config.save_pretrained(tmp_path)
    trunk = read_model_config(tmp_path).trunk
    routed = ".experts.", "input_linear", "output_linear"
    matrices = {
        path: each.numel()
        for path, each in model.named_parameters()
        if each.dim() == 2 and not any(word in path for word in (*routed, "embed"))
    }
    attention = sum(size for path, size in matrices.items() if "attn" in path)
    assert sum(kind.layers * kind.parameters for kind in trunk.attention) == attention
    rest = trunk.moe_layers * trunk.shared_parameters + trunk.dense_parameters
    assert rest + trunk.head_parameters == pytest.approx(
        sum(matrices.values()) - attention, rel=0.01
    )


@pytest.mark.parametrize("name", family.PLAIN_FAMILIES)
def test_the_fields_of_a_family_that_is_not_built_tell_the_same(name, tmp_path, monkeypatch):
    models.tiny(name).config.save_pretrained(tmp_path)
    from_fields = read_model_config(tmp_path)
    monkeypatch.setattr(family, "PLAIN_FAMILIES", ())
    built = read_model_config(tmp_path)
    assert built.source != from_fields.source
    assert built._replace(source="") == from_fields._replace(source="")


def test_a_hub_id_is_read_from_the_hubs_cache(tmp_path, monkeypatch):
    repository, commit = tmp_path / "models--someone--model", "0" * 40
    (repository / "snapshots" / commit).mkdir(parents=True)
    (repository / "snapshots" / commit / "config.json").write_text(json.dumps(DEEPSEEK_V3))
    (repository / "refs").mkdir()
    (repository / "refs" / "main").write_text(commit)
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_CACHE", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    model = read_model_config(Path("someone/model"))
    assert (model.experts, model.moe_layers) == (256, list(range(3, 61)))
