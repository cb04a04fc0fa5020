"""Adding up the terms of a large batch that all ranks share, with few bytes on the wire.

Each rank *owns* a run of the tokens. It is sent their terms, adds them up, and sends the sums to
all. Tokens s and t, with three choices each:

    rank               0                 1
    owns               s                 t
    computes           s0, s2, t1        s1, t0, t2
    is sent            s0, s2; s1        t1; t0, t2
    adds               s0 + s1 + s2      t0 + t1 + t2
    is sent            s; t              s; t

With as many ranks as a token has choices, that is as many bytes as an all-reduce of the outputs.
"""

from __future__ import annotations

import torch
from torch import Tensor

from moe_placement.runtime.comm.process_world import ProcessWorld
from moe_placement.runtime.comm.world import digest
from moe_placement.runtime.dispatch.batch import Batch
from moe_placement.runtime.dispatch.terms import from_ranks, in_batch_order
from moe_placement.runtime.model.summing import Summing
from moe_placement.runtime.weights.rank_experts import Terms


class TokenOwners:
    """One layer's exchange. All the memory that its collectives need is found when it is made.

    `served_by` [tokens, top_k] has each choice's rank, or the number of ranks for none.

    Attributes:
        key: of the sizes. Ranks with different ones must not go on, or they would hang.
    """

    def __init__(self, world: ProcessWorld, batch: Batch, served_by: Tensor, terms: Terms) -> None:
        self._world, (rows, ids, weights), ranks = world, batch, world.size
        run = -(-len(rows) // ranks)
        owner = torch.arange(len(rows), device=rows.device)[:, None] // run
        pairs = (served_by * ranks + owner).reshape(-1)
        sizes = pairs.new_zeros((ranks + 1) * ranks).scatter_add_(0, pairs, torch.ones_like(pairs))
        by_server = sizes.view(-1, ranks)[:ranks].tolist()
        self.key = digest(by_server)
        self._sent, self._received = by_server[world.rank], [x[world.rank] for x in by_server]
        self._owned = [len(range(len(rows))[rank * run :][:run]) for rank in range(ranks)]

        own = slice(world.rank * run, (world.rank + 1) * run)
        self._ids, self._weights, self._served_by = ids[own], weights[own], served_by[own]
        self._leaving = in_batch_order(terms)
        self._arriving = rows.new_empty((sum(self._received), rows.shape[1]))
        self._sums = rows.new_zeros((ranks, len(self._ids), rows.shape[1]))
        self._output = rows.new_empty(rows.shape)

    def combine(self, summing: Summing) -> Tensor:
        """The batch's output [tokens, width]. Both collectives take place, whatever fails."""
        world = self._world
        world.all_to_all(self._arriving, self._leaving, self._received, self._sent)
        try:
            terms = from_ranks(self._arriving, self._served_by)
            self._sums.copy_(summing.add(terms, self._ids, self._weights))
        finally:
            sent = [len(self._ids)] * world.size
            world.all_to_all(self._output, self._sums.flatten(0, 1), self._owned, sent)
        return self._output
