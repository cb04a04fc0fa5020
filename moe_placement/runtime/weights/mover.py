"""Copying experts between ranks, in two phases: into staging, and from there into the slots."""

from __future__ import annotations

import logging
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from moe_placement.placement import Placement
from moe_placement.policies.moves import Copy
from moe_placement.runtime.comm.process_world import MOST_IN_FLIGHT
from moe_placement.runtime.comm.world import Message, World
from moe_placement.runtime.device.host_memory import copy_bytes
from moe_placement.runtime.model.storage import ExpertStorage
from moe_placement.runtime.weights.rank_experts import LocalExperts

logger = logging.getLogger(__name__)

_COMMIT_ATTEMPTS, _SIMULATED_ARRIVALS = 3, 2


class Transfer(NamedTuple):
    """A round of copies that has arrived in staging."""

    copies: list[Copy]
    messages: list[Message]


class Mover:
    """Makes rounds of copies. A rank stages at most `staging_bytes`, or else one expert."""

    def __init__(
        self,
        world: World,
        shards: LocalExperts,
        staging_bytes: int,
        verify: bool,
        ranks_per_node: int,
    ) -> None:
        self._world, self._shards = world, shards
        self._verify, self._ranks_per_node = verify, ranks_per_node
        self.expert_bytes = [next(iter(layer.values())).storage.expert_bytes for layer in shards]
        self._room = max(self.expert_bytes)  # for one expert in staging
        # Large rounds spare votes, which simulated devices do not hold. To them more staging only
        # brings fresh pages, whose first use takes longer than the copy.
        most = _SIMULATED_ARRIVALS if world.kind == "simulated" else MOST_IN_FLIGHT
        self._arrivals = min(max(1, staging_bytes // self._room), most)
        self._staging: dict[int, Tensor] = {}
        self._reserved = 0  # experts that every rank's staging has room for

    def rounds(self, steps: Iterable[list[Copy]]) -> Iterator[list[Copy]]:
        """Coalesce `steps`, each of at most one copy per rank, into rounds that fit staging."""
        copies: list[Copy] = []
        arrivals: Counter[int] = Counter()
        for step in steps:
            if any(arrivals[copy.rank] == self._arrivals for copy in step):
                yield copies
                copies, arrivals = [], Counter()
            copies += step
            arrivals.update(copy.rank for copy in step)
        if copies:
            yield copies

    def has_room_for(self, copies: list[Copy]) -> bool:
        return _most_arrivals(copies) <= self._reserved

    @torch.inference_mode()
    def reserve(self, copies: list[Copy]) -> None:
        self.free_staging()  # first, so that old and new never exist at once
        self._reserve_staging(_most_arrivals(copies))

    @torch.inference_mode()
    def start(self, copies: list[Copy], placement: Placement) -> Transfer:
        """Bring one round of `copies` into staging, from the ranks that `placement` names."""
        messages = self._messages(copies, placement)
        self._world.exchange(messages)
        self._check(messages)
        return Transfer(copies, messages)

    @torch.inference_mode()
    def commit(self, transfer: Transfer) -> None:
        """Write staging to the slots. The ranks have voted, so the only way is forward."""
        for attempt in range(1, _COMMIT_ATTEMPTS + 1):
            try:
                return self._write_slots(*transfer)
            except Exception as error:
                logger.error("writing slots failed (attempt %d): %r", attempt, error)
                if attempt == _COMMIT_ATTEMPTS:
                    raise

    def free_staging(self) -> None:
        self._staging, self._reserved = {}, 0

    def _messages(self, copies: list[Copy], placement: Placement) -> list[Message]:
        messages, sends, arrived = [], Counter[int](), Counter[int]()
        for layer, rank, slot, expert in copies:
            holders = np.argwhere(placement.slots[layer] == expert).tolist()
            source, source_slot = _best_source(holders, rank, sends, self._ranks_per_node)
            shards, sent, received = self._shards[layer], [], []
            if source in shards:
                sent = shards[source].storage.parts(source_slot)
                sent += [_checksum(sent)] if self._verify else []
            if rank in shards:
                sizes = [len(part) for part in shards[rank].storage.parts(slot)]
                start = arrived[rank] * self._room
                received = list(self._staging[rank][start : start + sum(sizes)].split(sizes))
                received += [received[0].new_empty(4)] if self._verify else []
            arrived[rank] += 1
            messages.append(Message(source, rank, sent, received))
        return messages

    def _reserve_staging(self, experts: int) -> None:
        for rank, device in self._world.devices.items():
            self._staging[rank] = torch.empty(
                experts * self._room, dtype=torch.uint8, device=device
            )
        self._reserved = experts

    def _check(self, messages: list[Message]) -> None:
        for source, rank, _, received in messages if self._verify else ():
            if received and not torch.equal(_checksum(received[:-1]), received[-1]):
                raise ValueError(
                    f"checksum mismatch in an expert from rank {source} to rank {rank}"
                )

    def _write_slots(self, copies: list[Copy], messages: list[Message]) -> None:
        for (layer, rank, slot, _), message in zip(copies, messages, strict=True):
            if rank in self._shards[layer]:
                parts = self._shards[layer][rank].storage.parts(slot)
                for part, staged in zip(parts, message.received, strict=False):  # less the checksum
                    copy_bytes(part, staged)
        self._world.synchronize()


def redistribute(
    world: World,
    sources: Mapping[int, ExpertStorage],
    held: np.ndarray,
    destinations: Mapping[int, ExpertStorage],
    wanted: Sequence[Sequence[int]],
) -> None:
    """Fill new storages with the `wanted` experts of each rank, from storages that hold `held`.

    Both kinds of storage are given for this process's ranks only; `held` is [ranks, slots].
    """
    holders: dict[int, list[list[int]]] = {}
    for (rank, slot), expert in np.ndenumerate(held):
        holders.setdefault(int(expert), []).append([rank, slot])
    sends, messages = Counter[int](), []
    for rank, experts in enumerate(wanted):
        for slot, expert in enumerate(experts):
            source, source_slot = _best_source(holders[expert], rank, sends, 1)
            sent = sources[source].parts(source_slot) if source in sources else []
            received = destinations[rank].parts(slot) if rank in destinations else []
            messages.append(Message(source, rank, sent, received))
    world.exchange(messages)


def _most_arrivals(copies: list[Copy]) -> int:
    return max(Counter(copy.rank for copy in copies).values())


def _best_source(
    holders: list[list[int]], rank: int, sends: Counter[int], ranks_per_node: int
) -> tuple[int, int]:
    """Of the (rank, slot) `holders`, one on the same node if possible, then the least busy."""
    node = rank // ranks_per_node
    source, slot = min(holders, key=lambda h: (h[0] // ranks_per_node != node, sends[h[0]]))
    sends[source] += 1
    return source, slot


def _checksum(parts: Sequence[Tensor]) -> Tensor:
    """The CRC-32 of byte tensors, as four bytes on their device."""
    crc = 0
    for part in parts:
        crc = zlib.crc32(part.cpu().numpy().data, crc)
    return parts[0].new_tensor(list(crc.to_bytes(4, "little")))
