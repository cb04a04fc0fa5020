"""`checkpoint=` gives the model that `from_pretrained` would."""

import pytest
import torch
import transformers

import moe_placement as mp
from support import models

load = transformers.AutoModelForCausalLM.from_pretrained


def test_generation_settings_come_from_the_folder_unless_the_script_changed_them(tmp_path):
    saved, ids = models.tiny(), models.prompts(batch=1)
    saved.generation_config.eos_token_id = [2, int(saved.generate(ids, max_new_tokens=2)[0, -1])]
    saved.generation_config.max_new_tokens = 30
    saved.save_pretrained(tmp_path)
    model, reference = models.on_meta(tmp_path).train(), load(tmp_path)
    for each in (model, reference):
        each.generation_config.max_new_tokens = 9
    mp.attach(model, devices=2, checkpoint=tmp_path, cost=models.COST)
    assert model.generation_config == reference.generation_config
    assert model.generate(ids).tolist() == reference.generate(ids).tolist()
    assert model.generate(ids).shape == (1, 9)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("family", ["deepseek_v3", "gpt_oss"])
def test_what_must_stay_in_float32_does(family, dtype, tmp_path):
    models.tiny(family).save_pretrained(tmp_path)
    model = models.on_meta(tmp_path, dtype=dtype)
    mp.attach(model, devices=2, checkpoint=tmp_path, cost=models.COST).detach()
    models.assert_same_weights(model, load(tmp_path, dtype=dtype))


def test_tied_weights_that_were_saved_apart_stay_apart(tmp_path):
    saved = models.tiny()
    saved.config.tie_word_embeddings = True
    saved.save_pretrained(tmp_path)
    model = models.on_meta(tmp_path)
    mp.attach(model, devices=2, checkpoint=tmp_path, cost=models.COST)
    models.assert_same_logits(model, load(tmp_path), models.prompts())


def test_a_quantization_that_cannot_be_read_by_expert_is_named(tmp_path):
    saved = models.tiny()
    saved.config.quantization_config = {"quant_method": "awq"}
    saved.save_pretrained(tmp_path)
    with pytest.raises(ValueError, match=r"awq weights.*from_pretrained"):
        mp.attach(models.on_meta(tmp_path), devices=2, checkpoint=tmp_path)


@pytest.mark.parametrize("family", models.FAMILIES)
def test_a_meta_model_loads_from_a_checkpoint(family, tmp_path):
    reference = models.tiny(family)
    reference.save_pretrained(tmp_path, max_shard_size="60KB")
    model = models.on_meta(tmp_path)
    runtime = mp.attach(model, devices=3, checkpoint=tmp_path)
    models.assert_same_logits(model, reference, models.prompts())
    runtime.detach()
    models.assert_same_weights(model, reference)


def test_a_checkpoint_must_fit_its_model(tmp_path):
    models.tiny(num_local_experts=4).save_pretrained(tmp_path / "four")
    models.tiny(num_hidden_layers=1).save_pretrained(tmp_path / "short")
    for checkpoint, cause in (
        (tmp_path / "four", r"shape \[4, 32\]"),
        (tmp_path / "short", "no weights for model.layers.1"),
        (tmp_path, "no .safetensors"),
        (None, "meta device"),
    ):
        with torch.device("meta"):
            model = models.tiny()
        with pytest.raises(ValueError, match=cause):
            mp.attach(model, devices=2, checkpoint=checkpoint)
