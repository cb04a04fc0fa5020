"""One process per rank. All communication is here, for gloo and NCCL alike.

Two process groups are made, apart from the user's and with our own timeout. `control` carries only
headers of one fixed size, so ranks that fall out of step read an explanation rather than each
other's tensors. `bulk` carries everything else, and is replaced if a weight transfer breaks it.
"""

from __future__ import annotations

import contextlib
import json
from collections.abc import Callable, Iterator, Sequence
from datetime import timedelta
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from moe_placement.runtime.ranks.world import Message, RankError, Step, World

# The columns of a header. Those from BODY on are the dispatcher's.
STEP, KEY, FLAG, BODY = 0, 1, 2, 3
_SHORT = 4096  # bytes


class ProcessWorld(World):
    def __init__(
        self, group: dist.ProcessGroup | None, device: torch.device, timeout: float
    ) -> None:
        self._members = sorted(dist.get_process_group_ranks(group or dist.group.WORLD))
        self.rank, self.device = self._members.index(dist.get_rank()), device
        super().__init__("distributed", len(self._members), {self.rank: device})
        self._parent, self._timeout = group, timedelta(seconds=timeout)
        self._backend = None if dist.get_backend(group) == "undefined" else dist.get_backend(group)
        self._header_width = BODY
        with self._contact():
            self._control, self._bulk = self._new_group(), self._new_group()

    def reserve_header(self, body: int) -> None:
        """Give headers `body` further columns. Every rank must ask for the same."""
        self._header_width = BODY + body

    def new_headers(self, step: Step, key: int = 0, flag: bool = False) -> np.ndarray:
        """A header for each rank, int64 [ranks, columns]."""
        headers = np.zeros((self.size, self._header_width), dtype=np.int64)
        headers[:, :BODY] = step, key, flag
        return headers

    def swap_headers(self, headers: np.ndarray) -> np.ndarray:
        """Send each rank its header and return theirs. All raise unless all are in step."""
        return self.post_headers(headers)()

    def post_headers(self, headers: np.ndarray) -> Callable[[], np.ndarray]:
        """Begin `swap_headers`. The result must be called, and ends it."""
        arrival = self._post(headers)
        return lambda: _in_step(arrival())

    def announce(self, step: Step, key: int = 0, flag: bool = False) -> bool:
        theirs = self.swap_headers(self.new_headers(step, key, flag))
        return bool(theirs[:, FLAG].any())

    def announce_failure(self) -> None:
        with contextlib.suppress(RankError):  # the caller has a better error to raise
            self._post(self.new_headers(Step.FAILED))()

    def all_to_all(self, rows: Tensor, sent: list[int], received: list[int]) -> Tensor:
        """Send consecutive runs of `rows`, of the lengths `sent`, to the ranks in turn."""
        arrived = rows.new_empty((sum(received), *rows.shape[1:]))
        with self._contact():
            dist.all_to_all_single(arrived, rows, received, sent, group=self._bulk)
        return arrived

    def all_reduce(self, tensor: Tensor) -> None:
        with self._contact():
            dist.all_reduce(tensor, group=self._bulk)

    def share(self, value: Any) -> Any:
        # Most messages fit in the first broadcast, after their length.
        content = json.dumps(value).encode() if self.leads else b""
        first = self._broadcast(len(content).to_bytes(8, "little") + content[:_SHORT], 8 + _SHORT)
        size = int.from_bytes(first[:8], "little")
        rest = self._broadcast(content[_SHORT:], size - _SHORT) if size > _SHORT else b""
        return json.loads(first[8 : 8 + size] + rest)

    def gather(self, value: Any) -> list[Any]:
        content = self._to_device(json.dumps(value).encode())
        sizes = self.gather_ranks(np.array([float(len(content))])).astype(int).tolist()
        everyone = self.all_to_all(content.repeat(self.size), [len(content)] * self.size, sizes)
        return [json.loads(part.numpy().tobytes()) for part in everyone.cpu().split(sizes)]

    def gather_ranks(self, array: np.ndarray) -> np.ndarray:
        repeated = torch.from_numpy(array.repeat(self.size, axis=0)).to(self.device)
        return self.all_to_all(repeated, [1] * self.size, [1] * self.size).cpu().numpy()

    def exchange(self, messages: Sequence[Message]) -> None:
        # NCCL has no tags: sends and receives between two ranks pair up by their order, which
        # all ranks take from `messages`. Peers are named by global rank, whatever the group.
        sends, receives = [], []
        for source, destination, sent, received in messages:
            if source == destination:
                super().exchange([Message(source, destination, sent, received)])
                continue
            to, origin = self._members[destination], self._members[source]
            sends += [dist.P2POp(dist.isend, part, to, self._bulk) for part in sent]
            receives += [dist.P2POp(dist.irecv, part, origin, self._bulk) for part in received]
        operations = receives + sends  # a send that finds its receive posted goes out at once
        with self._on_device():
            for work in dist.batch_isend_irecv(operations) if operations else ():
                # Half, so that a rank that gives up here still reaches the vote in time.
                work.wait(self._timeout / 2)
        self.synchronize()

    def recover(self) -> None:
        with self._contact():
            # The old group may hold unmatched sends, which would pair up with later receives.
            self._bulk = self._new_group()

    def close(self) -> None:
        # PyTorch would give a destroyed subgroup's name, and so its stale addresses, to the next.
        if self.size == dist.get_world_size() and not self._broken:
            dist.destroy_process_group(self._bulk)
            dist.destroy_process_group(self._control)
        self.mark_broken("it was detached")

    def _post(self, headers: np.ndarray) -> Callable[[], np.ndarray]:
        sent = torch.from_numpy(headers).to(self.device)
        received = torch.empty_like(sent)
        with self._contact():
            work = dist.all_to_all_single(received, sent, group=self._control, async_op=True)

        def arrival() -> np.ndarray:
            with self._contact():
                work.wait()
                return received.cpu().numpy()

        return arrival

    def _new_group(self) -> dist.ProcessGroup:
        subgroup = self.size < dist.get_world_size()
        with self._on_device():
            if subgroup:
                self._align_group_names()
            group = dist.new_group(
                self._members, self._timeout, self._backend, use_local_synchronization=subgroup
            )
            # Were batch_isend_irecv a group's first operation, every rank would have to be in it.
            dist.all_reduce(torch.zeros(1, device=self.device), group=group)
        return group

    def _align_group_names(self) -> None:
        """PyTorch names a subgroup by how many groups this process is in, so members must agree."""
        groups = dist.distributed_c10d._world.pg_names
        most = torch.tensor([len(groups)], device=self.device)
        work = dist.all_reduce(most, dist.ReduceOp.MAX, group=self._parent, async_op=True)
        work.wait(self._timeout)
        for _ in range(int(most) - len(groups)):
            dist.new_group([dist.get_rank()], backend="gloo", use_local_synchronization=True)

    def _on_device(self) -> contextlib.AbstractContextManager[Any]:
        """NCCL's batched sends run on the current device."""
        on_gpu = self.device.type == "cuda"
        return torch.cuda.device(self.device) if on_gpu else contextlib.nullcontext()

    @contextlib.contextmanager
    def _contact(self) -> Iterator[None]:
        self.require_intact()
        try:
            yield
        except RuntimeError as error:
            self.mark_broken(
                f"rank {self.rank} lost contact with another rank, which has stopped or did not "
                f"answer within {self._timeout.total_seconds():g} s. A rank with no requests must "
                "call drain()"
            )
            raise RankError(self._broken) from error

    def _broadcast(self, content: bytes, size: int) -> bytes:
        """The leader's `content`, padded to `size`."""
        tensor = self._to_device(content.ljust(size))
        with self._contact():
            dist.broadcast(tensor, self._members[0], group=self._bulk)
            return tensor.cpu().numpy().tobytes()

    def _to_device(self, content: bytes) -> Tensor:
        return torch.frombuffer(bytearray(content), dtype=torch.uint8).to(self.device)


def _in_step(theirs: np.ndarray) -> np.ndarray:
    steps = theirs[:, STEP]
    failed = np.flatnonzero(steps == Step.FAILED)
    if failed.size:
        raise RankError(f"rank {failed[0]} failed, so this call is abandoned; see its traceback")
    busy = np.flatnonzero(steps != Step.IDLE)
    if (theirs[busy, :FLAG] != theirs[busy[:1], :FLAG]).any():
        raise RankError(_out_of_step(theirs, busy))
    return theirs


def _out_of_step(headers: np.ndarray, busy: np.ndarray) -> str:
    first = busy[0]
    other = busy[(headers[busy, :FLAG] != headers[first, :FLAG]).any(1)][0]
    step, other_step = (Step(headers[rank, STEP]) for rank in (first, other))
    if step != other_step:
        return (
            f"the ranks are out of step: rank {first} is at {step.name} and rank {other} at "
            f"{other_step.name}. All ranks must run the same MoE layers and make the same calls"
        )
    difference = {
        Step.LAYER: "are at different MoE layers, or give it different shapes or dtypes",
        Step.APPLY: "were given different placements",
    }[step]
    return f"ranks {first} and {other} {difference}"
