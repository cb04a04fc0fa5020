"""Hand-written models, and refusing what cannot be moved."""

import copy
import dataclasses

import numpy as np
import pytest
import safetensors.torch
import torch
from torch import nn

import moe_placement as mp
from support import models
from support.placements import random_placement


class Listed(nn.Module):
    def __init__(self):
        super().__init__()
        self.gate, self.shared = nn.Linear(12, 6), nn.Linear(12, 12)
        self.experts = nn.ModuleList(
            nn.Sequential(nn.Linear(12, 20), nn.GELU(), nn.Linear(20, 12)) for _ in range(6)
        )

    def each(self, x):
        return torch.stack([expert(x) for expert in self.experts], -2)

    def forward(self, x):
        weights, ids = self.gate(x).softmax(-1).topk(2)
        return self.shared(x) + (
            self.each(x).take_along_dim(ids[..., None], -2) * weights[..., None]
        ).sum(-2)


class Stacked(Listed):
    def __init__(self):
        super().__init__()
        del self.experts
        self.w, self.b = nn.Parameter(torch.randn(6, 12, 12) / 3), nn.Parameter(torch.randn(6, 12))

    def each(self, x):
        return torch.einsum("...i,eio->...eo", x, self.w) + self.b


class ListedExperts(nn.ModuleList):
    def forward(self, x, indices, weights):
        return sum(
            expert(x) * (weights * (indices == i)).sum(1, True) for i, expert in enumerate(self)
        )


class Conventional(Listed):
    def __init__(self):
        super().__init__()
        self.experts = ListedExperts(self.experts)

    def forward(self, x):
        weights, ids = self.gate(x.flatten(0, 1)).softmax(-1).topk(2)
        return self.experts(x.flatten(0, 1), indices=ids, weights=weights).view(x.shape)


LISTED = mp.ExpertsAdapter(
    Listed,
    experts="experts",
    route=lambda block, rows: block.gate(rows).softmax(-1).topk(2)[::-1],
    finish=lambda block, x, routed: block.shared(x) + routed,
)
STACKED = dataclasses.replace(
    LISTED, experts=["w", "b"], run=lambda block, i, rows: rows @ block.w[i] + block.b[i]
)


def stack(block):
    return nn.Sequential(block(), nn.Linear(12, 12), block()).eval()


@pytest.mark.parametrize(
    ("block", "adapter"), [(Listed, LISTED), (Stacked, STACKED), (Conventional, None)]
)
def test_hand_written_blocks(block, adapter, tmp_path):
    reference, x = stack(block), (torch.randn(2, 9, 12),)
    safetensors.torch.save_model(reference, tmp_path / "weights.safetensors")
    with torch.device("meta"):
        unloaded = stack(block)
    for model, checkpoint in ((copy.deepcopy(reference), None), (unloaded, tmp_path)):
        runtime = mp.attach(model, devices=4, adapter=adapter, checkpoint=checkpoint)
        runtime.apply(random_placement(runtime.placement, np.random.default_rng(0)))
        models.assert_same_rows(model, reference, x)
        runtime.detach()
        models.assert_same_weights(model, reference)
    watcher = mp.watch(model, adapter=adapter)
    models.assert_same_rows(model, reference, x)
    assert watcher.counts.sum(1).tolist() == [36, 36]


@pytest.mark.parametrize(
    ("block", "adapter", "cause"),
    [
        (Listed, None, r"0 \(Listed\).*ExpertsAdapter"),
        (Listed, dataclasses.replace(LISTED, finish=None), "does not reproduce"),
        (Listed, dataclasses.replace(LISTED, experts="mlps"), "named 'mlps'"),
        (Listed, dataclasses.replace(LISTED, block=nn.Conv1d), "no Conv1d"),
        (Stacked, dataclasses.replace(STACKED, run=None), "needs `run`"),
        (
            Stacked,
            dataclasses.replace(STACKED, experts="w"),
            "other outputs once its experts change",
        ),
    ],
)
def test_a_wrong_adapter_is_refused_and_changes_nothing(block, adapter, cause):
    model = stack(block)
    reference = copy.deepcopy(model)
    with pytest.raises(ValueError, match=cause):
        mp.attach(model, devices=2, adapter=adapter)
    models.assert_same_weights(model, reference)


def test_experts_that_cannot_move_are_refused():
    unlike = stack(Listed)
    unlike[0].experts[3][1] = nn.ReLU()
    with pytest.raises(ValueError, match="expert 3 is built differently"):
        mp.attach(unlike, devices=2, adapter=LISTED)

    hidden_scale, tied, sparse, unequal = (models.Routed() for _ in range(4))
    scales = hidden_scale.layers[0].scale.tolist()
    del hidden_scale.layers[0].scale
    hidden_scale.layers[0].scale = scales
    tied.layers[1].weight = tied.layers[0].weight
    sparse.layers[0].scale = sparse.layers[0].scale.to_sparse()
    unequal.layers[1] = models.StackedExperts(4)
    for model, cause in (
        (hidden_scale, "must be in a tensor"),
        (tied, "untie"),
        (sparse, "sparse"),
        (unequal, "has 4 experts"),
    ):
        with pytest.raises(ValueError, match=cause):
            mp.attach(model, devices=2)


def test_a_broadcast_scale_and_a_strided_view_move_correctly():
    pair = models.routed_pair()
    for model in pair:
        model.layers[0].scale = torch.tensor([0.5]).expand(8)
        wide = model.layers[1].weight.detach().repeat_interleave(2, dim=2)
        model.layers[1].weight = nn.Parameter(wide[..., ::2])
    runtime = mp.attach(pair[0], devices=3)
    runtime.apply(random_placement(runtime.placement, np.random.default_rng(0)))
    models.assert_same_rows(*pair, models.batch(50))
