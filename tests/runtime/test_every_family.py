"""Each MoE family of the installed transformers runs as before and is counted, or is refused."""

import copy
import re
from pathlib import Path

import pytest

import moe_placement as mp
from support import families, models

pytestmark = pytest.mark.slow

MANUAL = (Path(__file__).parents[2] / "docs/models.md").read_text()
REFUSED = re.findall(r"^\| `(\w+)` \|", MANUAL.split("## Families")[1].split("\n## ")[0], re.M)


def test_the_sweep_finds_the_families():
    assert len(families.moe_families()) >= 80
    assert {"mixtral", "jetmoe", "nllb_moe", *REFUSED} <= set(families.moe_families())


@pytest.mark.parametrize("family", sorted(set(families.moe_families()) - set(REFUSED)))
def test_served_and_counted(family, tmp_path):
    families.check_against_the_untouched_model(families.build(family), tmp_path)


@pytest.mark.parametrize("family", REFUSED)
def test_those_that_the_manual_names_are_refused(family):
    model = families.build(family)
    reference = copy.deepcopy(model)
    for start in (mp.watch, lambda model: mp.attach(model, devices=2)):
        with pytest.raises(ValueError, match=r"Mo[eE].*docs/custom-models\.md"):
            start(model)
    models.assert_same_weights(model, reference)
