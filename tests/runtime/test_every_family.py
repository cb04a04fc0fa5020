"""Each MoE family of the installed transformers runs as before and is counted, or is refused."""

import copy
import re
from pathlib import Path

import numpy as np
import pytest
import torch

import moe_placement as mp
from support import families, models
from support.placements import random_placement

pytestmark = pytest.mark.slow

MANUAL = (Path(__file__).parents[2] / "docs/models.md").read_text()
REFUSED = re.findall(r"^\| `(\w+)` \|", MANUAL.split("## Families")[1].split("\n## ")[0], re.M)
IN_FLOAT32 = "openai_privacy_filter"  # its experts compute in it, whatever the dtype of the model


def test_the_sweep_finds_the_families():
    assert len(families.moe_families()) >= 80
    assert {"mixtral", "jetmoe", "nllb_moe", *REFUSED} <= set(families.moe_families())


@pytest.mark.parametrize("family", sorted(set(families.moe_families()) - set(REFUSED)))
def test_served_and_counted(family, tmp_path):
    families.check_against_the_untouched_model(families.build(family), tmp_path)


@pytest.mark.parametrize("family", sorted(set(families.moe_families()) - {*REFUSED, IN_FLOAT32}))
def test_exact_in_bfloat16_with_four_choices(family, monkeypatch):
    monkeypatch.setitem(families._SIZES, families.TOP_K, 4)
    model = families.build(family).bfloat16()
    for router in (each for each in model.modules() if re.match(r"Inkling2\w*Router", str(each))):
        router.float()  # as from_pretrained keeps it
    expected = [families.run(model, seed) for seed in range(2)]
    runtime = mp.attach(model, devices=3, spare_slots=4, cost=models.COST)
    for seed, output in enumerate(expected):
        runtime.apply(random_placement(runtime.placement, np.random.default_rng(seed)))
        assert torch.equal(families.run(model, seed), output)


@pytest.mark.parametrize("family", REFUSED)
def test_those_that_the_manual_names_are_refused(family):
    model = families.build(family)
    reference = copy.deepcopy(model)
    for start in (mp.watch, lambda model: mp.attach(model, devices=2)):
        with pytest.raises(ValueError, match=r"Mo[eE].*docs/custom-models\.md"):
            start(model)
    models.assert_same_weights(model, reference)
