"""Routing the same batches on the device, sender by sender, and on the host."""

import numpy as np
import torch

import moe_placement as mp
from moe_placement.routing.device.fused_choice import IN_PYTORCH
from moe_placement.routing.routes import flows_of
from moe_placement.routing.rule import ONE_REPLICA, Split, SplitRule
from moe_placement.runtime.dispatch.replica_choice import ReplicaChoice
from moe_placement.runtime.expert_map import ExpertMap
from moe_placement.timing.model import expert_work
from support import device
from support.placements import drawn_layer

LAYOUTS = [(16, 4, 4), (32, 8, 16), (6, 9, 3)]  # experts, ranks and spare slots


def hold_the_device_to_the_host(split, experts, ranks, spare, senders, choosers=IN_PYTORCH):
    nodes = 1 if senders == 1 else 3 if ranks % 3 == 0 else 2
    rng = np.random.default_rng(spare)
    placement = mp.Placement([drawn_layer(rng, experts, ranks, spare, most=3)])
    held, popularity = placement.slots.ravel(), rng.dirichlet(np.ones(experts))
    speeds = rng.choice([1, 0.6], ranks)
    cost = mp.CostModel(
        1, 1, seconds_per_replica=16, overlap=0.5, rank_speeds=speeds, exchange="choice"
    )
    rule = SplitRule.of("auto", cost, placement.slots, ranks // nodes)
    maps = [ExpertMap(placement, placement, rule, torch.device("cpu"), n) for n in range(senders)]
    choices = [ReplicaChoice(each, rule, False, choosers) for each in maps]
    for choice in choices:
        choice.learn(1000 * popularity[None])

    for tokens in (1, 2, 5, 20, 90, 700):
        ids = torch.from_numpy(rng.choice(experts, (senders, tokens, 2), p=popularity))
        ids[:] = ids[: senders // nodes].repeat(nodes, 1, 1)  # the host takes all nodes for alike
        counts = np.bincount(ids.flatten(), minlength=experts + 1)
        served = np.zeros((nodes, held.size))
        for sender, (choice, own) in enumerate(zip(choices, ids, strict=True)):
            levelled = choice.level(0, counts) if split is Split.LEVELLED else None
            if levelled is not None:
                mine = np.bincount(own.flatten(), minlength=experts + 1)
                levelled = choice.own_part(0, levelled, mine, (sender + 0.5) / senders)
            with device.host_transfers() as transfers:
                chosen = choice.choose(0, own, torch.ones(own.shape), split, levelled, senders > 1)
            assert not transfers or split is Split.LEVELLED
            assert (held[chosen.slots] == own.flatten().numpy()).all()
            assert torch.equal(chosen.slots.bincount(minlength=held.size + 1), chosen.slot_counts)
            served[sender * nodes // senders] += chosen.slot_counts[:-1].numpy()

        batch = counts[None, None, :-1], np.array([split])
        expected = flows_of([maps[0].routes], *batch, rule.model).reshape(served.shape)
        if split is Split.LEVELLED:  # ties rotate, which a small batch feels
            ours, theirs = (expert_work(x.sum(0).reshape(ranks, -1)) for x in (served, expected))
            ratio = rule.model.seconds(ours).sum() / rule.model.seconds(theirs).sum()
            assert tokens < 90 or abs(ratio - 1) < 0.1
            continue
        is_split = split is Split.EVEN or maps[0].routes.hot_from[0, held] <= ids.numel()
        odd_tokens = senders * is_split * (split not in ONE_REPLICA)  # which take turns
        assert (np.abs(served - expected) <= odd_tokens).all()
