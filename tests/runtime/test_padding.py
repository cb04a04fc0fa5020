"""Padding is planned for where it is computed, and is not computed with `skip_padding`."""

import numpy as np
import pytest
import torch

import moe_placement as mp
from moe_placement.runtime.weights.rank_experts import RankExperts
from support import models
from support.processes import everyone, on_ranks


class Remembering:
    def __init__(self):
        self.loads = []

    def plan(self, window):
        self.loads.append(window.loads)
        return window.placement


@pytest.mark.parametrize("skip", [False, True])
def test_the_planner_sees_what_is_computed_and_the_trace_what_is_real(skip, tmp_path):
    model, policy = models.Routed(layers=1), Remembering()
    options = {"interval": 1, "policy": policy, "trace": tmp_path / "trace", "cost": models.COST}
    runtime = mp.attach(model, devices=2, skip_padding=skip, **options)
    ids = torch.tensor([[0, 1]] * 7 + [[2, 6]] * 3)
    mask = torch.tensor([[0] * 7 + [1] * 3])
    for _ in range(2):
        model(torch.randn(10, 12), ids, mask)
    runtime.detach()
    real, padding = np.bincount([2, 6] * 3, minlength=8), np.bincount([0, 1] * 7, minlength=8)
    assert (policy.loads[0] == real + padding * (not skip)).all()
    assert (mp.read_trace(tmp_path / "trace") == real).all()
    summary = runtime.summary()
    assert (summary["tokens"], summary["computed_tokens"]) == (12, 12 if skip else 40)
    assert summary["imbalance"] == (1 if skip else 1.7)


def skipping(rank, shared, side, cache):
    model, reference = models.with_reference()
    devices = 2 if rank is None else None
    mp.attach(model, devices=devices, spare_slots=2, shared_batch=shared, skip_padding=True)
    computed = []
    for name in ("compute", "compute_masked"):
        original = getattr(RankExperts, name)

        def recording(self, rows, slots, *args, original=original):
            computed.append(int((slots < self.size).sum()))
            return original(self, rows, slots, *args)

        setattr(RankExperts, name, recording)
    ids = models.prompts(0 if shared else rank)
    mask = (torch.arange(7) >= 2 * torch.arange(3)[:, None]).long()
    mask = mask if side == "left" else mask.flip(1)
    with torch.no_grad():
        ours, theirs = (m(ids, attention_mask=mask).logits for m in (model, reference))
    torch.testing.assert_close(ours[mask == 1], theirs[mask == 1], atol=1e-5, rtol=0)
    assert ours.isfinite().all()
    assert sum(everyone(sum(computed))) == 2 * 2 * mask.sum() * (1 if shared else 2)
    if side == "left":
        options = {"max_new_tokens": 3, "attention_mask": mask, "cache_implementation": cache}
        assert torch.equal(model.generate(ids, **options), reference.generate(ids, **options))


@pytest.mark.parametrize(
    ("shared", "side", "cache"),
    [(False, "left", "dynamic"), (True, "left", "static"), (False, "right", None)],
)
def test_skipped_padding_reaches_no_expert_and_real_positions_stay(shared, side, cache):
    on_ranks(2, skipping, shared, side, cache)


def test_an_encoder_decoder_cannot_skip_padding():
    model = models.tiny()
    model.config.is_encoder_decoder = True
    with pytest.raises(ValueError, match="encoder-decoder"):
        mp.attach(model, devices=2, skip_padding=True)
