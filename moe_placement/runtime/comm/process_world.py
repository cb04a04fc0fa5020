"""One process per rank. All communication is here, for gloo and NCCL alike.

| group    | tensors on | carries                                                          |
| roll     | the host   | roll calls, for all the models that these ranks serve            |
| control  | the host   | one model's votes and plans                                      |
| figures  | the host   | its timings, from a thread beside the serving one                |
| lifeline | the host   | nothing. It breaks when a rank dies                              |
| tokens   | the device | a pass's rows. Captured graphs hold it, so it is never replaced  |
| weights  | the device | experts. It is replaced if a transfer breaks it                  |
"""

from __future__ import annotations

import contextlib
import functools
import json
import socket
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from moe_placement._support.nodes import count_nodes, node_name
from moe_placement._support.threads import start_or_run
from moe_placement.runtime.comm.groups import SETUP_SECONDS, Groups
from moe_placement.runtime.comm.lifeline import Lifeline, RankLostError, hang_up
from moe_placement.runtime.comm.rows import FEW_RANKS, RowExchange
from moe_placement.runtime.comm.world import Message, RankError, World
from moe_placement.runtime.device.timing import finishes_within, on_device, unrecorded

_SHORT_MESSAGE, _SHORT_REDUCTION = 4096, 2**19  # bytes
# NCCL can hang on large batches of sends, so a rank has this many experts under way in each
# direction, at most.
MOST_IN_FLIGHT = 16


class Membership(NamedTuple):
    """Names a process group by its processes, so that two groups of the same ones are alike."""

    members: tuple[int, ...]  # global ranks
    own: int


class RollGroup:
    """Carries roll calls. It outlives the model that it was made with, if others remain."""

    def __init__(self, groups: Groups, rank: int, timeout: float) -> None:
        self.rank, self._groups, self._timeout = rank, groups, timeout
        self._group, self._rows = groups.on_host(timeout), RowExchange(groups.members, rank)

    def exchange(self, row: Sequence[int]) -> list[list[int]]:
        try:
            with unrecorded():
                return self._rows.exchange(row, self._group)
        except RuntimeError as error:
            raise RankError(_lost_contact(self.rank, self._timeout)) from error

    def uses(self, group: Any) -> bool:
        return group is self._group

    def hang_up(self) -> None:
        if self._groups.has_connections:
            hang_up(self._group)

    def close(self) -> None:
        self._groups.end(self._group)


class ProcessWorld(World):
    """Until `start_serving`, ranks wait for each other as long as loading a model may take."""

    def __init__(
        self, group: dist.ProcessGroup | None, device: torch.device, timeout: float
    ) -> None:
        self._groups = groups = Groups(group, device)
        self.rank = groups.members.index(dist.get_rank())
        super().__init__("distributed", len(groups.members), {self.rank: device})
        self.timeout, self._patience = timeout, max(timeout, SETUP_SECONDS)
        self.membership = Membership(tuple(groups.members), dist.get_rank())
        self._rows, self._is_in_graphs = RowExchange(groups.members, self.rank), False
        self._message = np.zeros(_SHORT_MESSAGE, dtype=np.uint8)
        self._message_tensor = torch.from_numpy(self._message)
        self._terms = self._term_memory = [
            torch.empty(_SHORT_REDUCTION, dtype=torch.uint8, device=device) for _ in range(2)
        ]

        self._lifeline = Lifeline()
        self._lifeline_group: Any = None
        self._control = self._contact(groups.on_host, self._patience)
        self._figures = self._contact(groups.on_host, timeout)
        self.nodes = count_nodes(self.gather(node_name(device, dist.get_rank())))
        if device.type == "cuda":
            gpu = torch.cuda.get_device_properties(device).uuid
            require_a_gpu_each(self.gather(f"{gpu} of {socket.gethostname()}"))
        with on_device(device):
            self._tokens = self._contact(groups.on_device, timeout)
            self._weights = self._new_weights_group()

    def start_serving(self) -> None:
        for_setup, self._control = self._control, self._contact(self._groups.on_host, self.timeout)
        self._groups.end(for_setup)
        self._patience = self.timeout
        if self._groups.has_connections:
            self._lifeline_group = self._contact(self._groups.on_host, self.timeout)
            self._lifeline.start(self._lifeline_group)

    def new_roll_group(self, timeout: float) -> RollGroup:
        return self._contact(RollGroup, self._groups, self.rank, timeout)

    def poll(self, row: Sequence[int]) -> Callable[[], list[list[int]]]:
        return functools.partial(self._contact, self._contact(self._rows.begin, row, self._control))

    def all_to_all(
        self,
        arriving: Tensor,
        leaving: Tensor,
        received: list[int] | None = None,
        sent: list[int] | None = None,
    ) -> None:
        """Send consecutive runs of `leaving`, equal or of the lengths `sent`, to the ranks."""
        self._collective(self._tokens, dist.all_to_all_single, arriving, leaving, received, sent)

    def all_reduce(self, tensor: Tensor) -> None:
        if tensor.is_cuda or not self._is_short(tensor.nbytes):  # NCCL has its own short cut
            self._collective(self._tokens, dist.all_reduce, tensor)
            return
        copies, terms = self._terms
        if copies.shape[1:] != tensor.shape or copies.dtype != tensor.dtype:
            size, shape = self.size * tensor.nbytes, (self.size, *tensor.shape)
            with torch.inference_mode(False):  # a later pass may write to them in another mode
                self._terms = [x[:size].view(tensor.dtype).view(shape) for x in self._term_memory]
            copies, terms = self._terms
        self.all_to_all(terms, copies.copy_(tensor))
        torch.sum(terms, 0, out=tensor)

    def share(self, value: Any) -> Any:
        content = json.dumps(value).encode() if self.leads else b""
        whole = len(content).to_bytes(8, "little") + content
        # Most messages fit in the first broadcast, after their length.
        self._message[:] = bytearray(whole[:_SHORT_MESSAGE].ljust(_SHORT_MESSAGE))
        self._broadcast(self._message_tensor)
        received = self._message.tobytes()
        end = 8 + int.from_bytes(received[:8], "little")
        if end > _SHORT_MESSAGE:
            rest = bytearray(whole[_SHORT_MESSAGE:].ljust(end - _SHORT_MESSAGE))
            self._broadcast(_host_tensor(rest))
            received += rest
        return json.loads(received[8:end])

    def gather(self, value: Any) -> list[Any]:
        content = json.dumps(value).encode()
        longest = int(self._maximum(np.array([float(len(content))]), self._control)[0])
        padded = np.frombuffer(content.ljust(longest), dtype=np.uint8)
        return [json.loads(row.tobytes()) for row in self._concatenate(padded[None], self._control)]

    def compare(
        self, figures: Sequence[np.ndarray], samples: np.ndarray
    ) -> tuple[Sequence[np.ndarray], np.ndarray]:
        largest = self._maximum(np.concatenate(figures, axis=None), self._figures)
        parts = np.split(largest, np.cumsum([each.size for each in figures[:-1]]))
        shaped = [part.reshape(each.shape) for part, each in zip(parts, figures, strict=True)]
        return shaped, self._concatenate(samples, self._figures) if len(samples) else samples

    def exchange(self, messages: Sequence[Message]) -> None:
        super().exchange([each for each in messages if each.source == each.destination])
        remote = [each for each in messages if each.source != each.destination]
        if not remote:
            return
        # NCCL may abort a send and raise nothing. So a mark follows each rank's, and must arrive.
        marks = torch.zeros(self.size, dtype=torch.uint8, device=self.device)
        marks[self.rank] = 1
        mark_of, pairs = marks.split(1), dict.fromkeys(each[:2] for each in remote)
        marked = [
            Message(a, b, [mark_of[a]] * (a == self.rank), [mark_of[a]] * (b == self.rank))
            for a, b in pairs
        ]
        # NCCL has no tags: sends and receives between two ranks pair up by their order, which
        # all ranks take from `messages`.
        try:
            for batch in in_batches(remote) + in_batches(marked):
                self._send_and_receive(batch)
        except RankLostError as error:
            self.abandon(_lost_contact(self.rank, self.timeout))
            raise RankError(self.lost) from error
        has_arrived = marks.tolist()
        if silent := [a for a, b in pairs if b == self.rank and not has_arrived[a]]:
            raise RuntimeError(f"what rank {silent[0]} sent to rank {self.rank} did not arrive")

    def recover(self) -> None:
        # The old group may hold unmatched sends, which would pair up with later receives.
        broken, self._weights = self._weights, self._tokens  # so that `uses` disowns it
        self._groups.end(broken, broken=True)
        with on_device(self.device):
            self._weights = self._new_weights_group()

    def keep_for_graphs(self) -> None:
        if not self._is_in_graphs:
            self._is_in_graphs = True
            self._groups.keep_for_ever(self._tokens)

    def wait_for_graphs(self, event: torch.cuda.Event | None = None) -> None:
        # NCCL's watchdog does not see captured work, so nothing else would ever give up.
        if self._is_in_graphs and not finishes_within(self.device, self.timeout, event):
            self.abandon_graphs(_lost_contact(self.rank, self.timeout))
            self.require_intact()

    def abandon_graphs(self, reason: str) -> None:
        self.abandon(reason)
        if self._is_in_graphs and (abort := getattr(self._tokens, "abort", None)):
            self._is_in_graphs = False
            start_or_run("moe-abort", abort)  # it frees the device, but may not return

    def hang_up(self) -> None:
        self._lifeline.close()
        if self._groups is not None and self._groups.has_connections:
            on_host = [self._tokens, self._weights] if self.device.type == "cpu" else []
            for group in (self._control, self._figures, *on_host):
                hang_up(group)

    def close(self) -> None:
        if not self.lost:
            with contextlib.suppress(RankError):
                self.poll([0])()  # or a rank that still receives would take this one for dead
        self._lifeline.close()
        ours = self._weights, self._tokens, self._control, self._figures, self._lifeline_group
        for group in () if self.lost else ours:
            self._groups.end(group)
        self.abandon("it was detached")
        # A group's threads end with its last reference. Left until Python exits, they can abort it.
        self._weights = self._tokens = self._control = self._figures = cast(Any, None)
        self._groups = self._lifeline_group = cast(Any, None)

    def uses(self, group: Any) -> bool:
        ours = self._tokens, self._weights, self._control, self._figures
        return any(group is each for each in ours)

    def _concatenate(self, array: np.ndarray, group: dist.ProcessGroup) -> np.ndarray:
        """Every process's `array`, all of one shape, joined along dimension 0."""
        repeated = np.concatenate([array] * self.size)
        everyone = np.empty_like(repeated)
        tensors = _host_tensor(everyone), _host_tensor(repeated)
        self._collective(group, dist.all_to_all_single, *tensors)
        return everyone

    def _maximum(self, array: np.ndarray, group: dist.ProcessGroup) -> np.ndarray:
        if self._is_short(array.nbytes):
            return self._concatenate(array[None], group).max(0)
        result = np.array(array, dtype=np.float64, order="C")
        tensor = torch.frombuffer(result, dtype=torch.float64)
        self._collective(group, dist.all_reduce, tensor, dist.ReduceOp.MAX)
        return result

    def _is_short(self, size: int) -> bool:
        """Whether to reduce `size` bytes by sending them to every rank, in a single step.

        A ring takes twice as many steps as there are ranks, and on short messages steps are all
        that costs time.
        """
        return self.size <= FEW_RANKS and 0 < self.size * size <= _SHORT_REDUCTION

    def _new_weights_group(self) -> dist.ProcessGroup:
        # Half the timeout, so that a rank that gives up on a send still reaches the vote in time.
        group = self._contact(self._groups.on_device, self.timeout / 2)
        # NCCL connects two ranks at their first send, which takes as long as hundreds of copies.
        greetings = torch.zeros((2, self.size), device=self.device)
        self._collective(group, dist.all_to_all_single, *greetings)
        return group

    def _broadcast(self, tensor: Tensor) -> None:
        self._collective(self._control, dist.broadcast, tensor, self._groups.members[0])

    def _collective(self, group: Any, collective: Any, tensor: Tensor, *args: Any) -> None:
        """On a GPU it is only queued."""
        work = self._contact(collective, tensor, *args, group=group, async_op=tensor.is_cpu)
        if work is not None:
            try:
                self._contact(self._lifeline.wait_for_collective, work)
            except RankError:
                self._groups.keep_for_ever(group)
                raise

    def _send_and_receive(self, batch: list[Message]) -> None:
        sends, receives, group = [], [], self._weights
        for source, destination, sent, received in batch:
            # Peers are named by global rank, whatever the group.
            to, origin = self._groups.members[destination], self._groups.members[source]
            sends += [dist.P2POp(dist.isend, part, to, group) for part in sent]
            receives += [dist.P2POp(dist.irecv, part, origin, group) for part in received]
        operations = receives + sends  # a send that finds its receive posted goes out at once
        with on_device(self.device):  # NCCL's batched sends run on the current device
            works = dist.batch_isend_irecv(operations) if operations else []
            if works and self.device.type == "cpu":
                self._lifeline.wait_for_messages(works)
            else:  # the group has the timeout. Given one here, NCCL would poll once a millisecond
                for work in works:
                    work.wait()
        self.synchronize()

    def _contact(self, operation: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        """Run an `operation` that needs the other ranks. If it fails, nothing more can be done."""
        self.require_intact()
        try:
            return operation(*args, **kwargs)
        except RuntimeError as error:
            self.abandon(_lost_contact(self.rank, self._patience))
            raise RankError(self.lost) from error


def in_batches(messages: Sequence[Message]) -> list[list[Message]]:
    """`messages`, cut so that no rank sends or receives more than MOST_IN_FLIGHT in a batch."""
    batches: list[list[Message]] = []
    # Each rank's next free position, where a batch has MOST_IN_FLIGHT positions.
    sends, receives = Counter[int](), Counter[int]()
    for message in messages:
        index = max(sends[message.source], receives[message.destination]) // MOST_IN_FLIGHT
        for positions, rank in ((sends, message.source), (receives, message.destination)):
            positions[rank] = max(positions[rank], index * MOST_IN_FLIGHT) + 1
        if index == len(batches):
            batches.append([])
        batches[index].append(message)
    return batches


def _lost_contact(rank: int, seconds: float) -> str:
    return (
        f"rank {rank} lost contact with another rank, which has stopped or did not answer within "
        f"{seconds:g} s"
    )


def require_a_gpu_each(gpus: Sequence[str]) -> None:
    """`gpus` names each rank's GPU. NCCL would fail later, and less clearly."""
    for rank, gpu in enumerate(gpus):
        if gpus.index(gpu) < rank:
            raise ValueError(
                f"ranks {gpus.index(gpu)} and {rank} are on the same GPU ({gpu}): move each "
                "process's model to its own, as in model.to(f\"cuda:{os.environ['LOCAL_RANK']}\")"
            )


def _host_tensor(memory: np.ndarray | bytearray) -> Tensor:
    return torch.frombuffer(memory, dtype=torch.uint8)
