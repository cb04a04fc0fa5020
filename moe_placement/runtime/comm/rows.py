"""Telling every rank a few integers, on the host. Every pass does so, so it must stay quick."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import torch
import torch.distributed as dist

FEW_RANKS, _COLUMNS = 8, 5


class RowExchange:
    """A few ranks each send to all. That costs a message for each peer, so many ranks pass on what
    they have heard, which doubles in every round (Bruck's all-gather).

    `members` are global ranks, and `rank` is this one's place among them.
    """

    def __init__(self, members: Sequence[int], rank: int) -> None:
        self._members, self._rank = members, rank
        # Each array shares its memory with a tensor, so that an exchange allocates nothing.
        self._sent, self._received = np.zeros((2, len(members), _COLUMNS), dtype=np.int64)
        self._tensors = torch.from_numpy(self._received), torch.from_numpy(self._sent)

    def exchange(self, row: Sequence[int], group: dist.ProcessGroup) -> list[list[int]]:
        """Every rank's `row`."""
        return self.begin(row, group)()

    def begin(self, row: Sequence[int], group: dist.ProcessGroup) -> Callable[[], list[list[int]]]:
        """`exchange` in two halves, so that work can be done while the rows travel."""
        if len(self._members) > FEW_RANKS:
            return lambda: self._pass_on(row, group)
        self._sent[:, : len(row)] = row
        work = dist.all_to_all_single(*self._tensors, group=group, async_op=True)

        def finish() -> list[list[int]]:
            work.wait()
            return self._received[:, : len(row)].tolist()

        return finish

    def _pass_on(self, row: Sequence[int], group: dist.ProcessGroup) -> list[list[int]]:
        ranks = len(self._members)
        self._received[:, : len(row)] = row
        known, rows = 1, self._tensors[0]  # row i is of the rank i places after this one
        while known < ranks:
            count = min(known, ranks - known)
            source, to = (self._members[(self._rank + by) % ranks] for by in (known, -known))
            receive = dist.irecv(rows[known : known + count], source, group)
            for work in (dist.isend(rows[:count], to, group), receive):
                work.wait()  # type: ignore[union-attr]
            known += count
        return np.roll(self._received[:, : len(row)], self._rank, axis=0).tolist()
