"""One process per rank. All communication is here, for gloo and NCCL alike.

| group   | tensors on | carries                                                          |
| control | the host   | roll calls, plans and timings                                    |
| tokens  | the device | a pass's rows. Captured graphs hold it, so it is never replaced  |
| weights | the device | experts. It is replaced if a transfer breaks it                  |
"""

from __future__ import annotations

import json
import socket
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any, cast

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from moe_placement.runtime.comm import roll_call
from moe_placement.runtime.comm.groups import SETUP_SECONDS, Groups
from moe_placement.runtime.comm.timing import on_device
from moe_placement.runtime.comm.world import Message, RankError, Step, World

_SHORT_MESSAGE, _SHORT_REDUCTION = 4096, 2**19  # bytes
_FEW_RANKS = 8


class ProcessWorld(World):
    """Until `start_serving`, ranks wait for each other as long as loading a model may take.

    Attributes:
        has_been_lent: whether any rank's standby thread has ever lent its experts.
    """

    def __init__(
        self, group: dist.ProcessGroup | None, device: torch.device, timeout: float
    ) -> None:
        self._groups = groups = Groups(group, device)
        self.rank = groups.members.index(dist.get_rank())
        super().__init__("distributed", len(groups.members), {self.rank: device})
        self.timeout, self._patience = timeout, max(timeout, SETUP_SECONDS)
        # Each array shares its memory with a tensor, so that a message allocates nothing.
        self._said, self._heard = np.zeros((2, self.size, roll_call.COLUMNS), dtype=np.int64)
        self._roll_tensors = torch.from_numpy(self._heard), torch.from_numpy(self._said)
        self._roll_lock, self.has_been_lent = threading.Lock(), False
        self._message = np.zeros(_SHORT_MESSAGE, dtype=np.uint8)
        self._message_tensor = torch.from_numpy(self._message)
        self._terms = [
            torch.empty(_SHORT_REDUCTION, dtype=torch.uint8, device=device) for _ in range(2)
        ]

        self._control = self._contact(groups.on_host, self._patience)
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

    def call_roll(self, step: Step, key: int = 0, flags: int = 0) -> np.ndarray:
        """Tell every rank this one's next step, and hear theirs: int64 [ranks, COLUMNS]."""
        with self._roll_lock:
            self._said[:] = step, key, flags
            self._contact(dist.all_to_all_single, *self._roll_tensors, group=self._control)
            return self._note(self._heard.copy())

    def announce(self, step: Step, key: int = 0, flags: int = 0) -> int:
        return self._once_all_are_there(self.call_roll(step, key, flags), step, key, flags)

    def begin_announcing(self, step: Step) -> Callable[[], int]:
        """`announce` in the background. The result must be called, and ends it."""
        self._said[:] = step, 0, 0
        work = self._contact(
            dist.all_to_all_single, *self._roll_tensors, group=self._control, async_op=True
        )

        def finish() -> int:
            self._contact(work.wait)
            return self._once_all_are_there(self._note(self._heard), step, 0, 0)

        return finish

    def announce_failure(self) -> None:
        try:
            self.announce(Step.FAILED)
        except RankError:
            return  # the caller has a better error to raise

    def all_to_all(
        self,
        arriving: Tensor,
        leaving: Tensor,
        received: list[int] | None = None,
        sent: list[int] | None = None,
    ) -> None:
        """Send consecutive runs of `leaving`, equal or of the lengths `sent`, to the ranks."""
        self._contact(dist.all_to_all_single, arriving, leaving, received, sent, group=self._tokens)

    def all_reduce(self, tensor: Tensor) -> None:
        if not self._is_short(tensor.nbytes):
            self._contact(dist.all_reduce, tensor, group=self._tokens)
            return
        shape = (self.size, *tensor.shape)
        copies, terms = (
            memory[: self.size * tensor.nbytes].view(tensor.dtype).view(shape)
            for memory in self._terms
        )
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
        longest = int(self.maximum(np.array([float(len(content))]))[0])
        padded = np.frombuffer(content.ljust(longest), dtype=np.uint8)
        return [json.loads(row.tobytes()) for row in self.concatenate(padded[None])]

    def concatenate(self, array: np.ndarray) -> np.ndarray:
        repeated = np.concatenate([array] * self.size)
        everyone = np.empty_like(repeated)
        tensors = _host_tensor(everyone), _host_tensor(repeated)
        self._contact(dist.all_to_all_single, *tensors, group=self._control)
        return everyone

    def maximum(self, array: np.ndarray) -> np.ndarray:
        if self._is_short(array.nbytes):
            return self.concatenate(array[None]).max(0)
        result = np.array(array, dtype=np.float64, order="C")
        tensor = torch.frombuffer(result, dtype=torch.float64)
        self._contact(dist.all_reduce, tensor, dist.ReduceOp.MAX, group=self._control)
        return result

    def exchange(self, messages: Sequence[Message]) -> None:
        # NCCL has no tags: sends and receives between two ranks pair up by their order, which
        # all ranks take from `messages`. Peers are named by global rank, whatever the group.
        sends, receives = [], []
        for source, destination, sent, received in messages:
            if source == destination:
                super().exchange([Message(source, destination, sent, received)])
                continue
            to, origin = self._groups.members[destination], self._groups.members[source]
            sends += [dist.P2POp(dist.isend, part, to, self._weights) for part in sent]
            receives += [dist.P2POp(dist.irecv, part, origin, self._weights) for part in received]
        operations = receives + sends  # a send that finds its receive posted goes out at once
        with on_device(self.device):  # NCCL's batched sends run on the current device
            for work in dist.batch_isend_irecv(operations) if operations else ():
                # The group has the timeout. Given one here, NCCL would poll once a millisecond.
                work.wait()
        self.synchronize()

    def recover(self) -> None:
        # The old group may hold unmatched sends, which would pair up with later receives.
        broken, self._weights = self._weights, self._tokens  # so that `uses` disowns it
        self._groups.end(broken, broken=True)
        with on_device(self.device):
            self._weights = self._new_weights_group()

    def close(self) -> None:
        if not self._broken:
            for group in (self._weights, self._tokens, self._control):
                self._groups.end(group)
        self.mark_broken("it was detached")
        # A group's threads end with its last reference. Left until Python exits, they can abort it.
        self._weights = self._tokens = self._control = self._groups = cast(Any, None)

    def uses(self, group: dist.ProcessGroup) -> bool:
        """Whether serving would end with `group`."""
        return any(group is each for each in (self._tokens, self._weights, self._control))

    def _note(self, heard: np.ndarray) -> np.ndarray:
        self.has_been_lent = self.has_been_lent or Step.LENDING.value in heard[:, roll_call.STEP]
        return heard

    def _once_all_are_there(self, heard: np.ndarray, step: Step, key: int, flags: int) -> int:
        deadline = time.monotonic() + self._patience
        while roll_call.is_void(roll_call.steps_of(heard)):
            if time.monotonic() > deadline:
                raise roll_call.absent_too_long(heard, self._patience)
            heard = self.call_roll(step, key, flags)  # the absent rank sets the pace
        return roll_call.agreed_flags(heard)

    def _is_short(self, size: int) -> bool:
        """Whether to reduce `size` bytes by sending them to every rank, in a single step.

        A ring takes twice as many steps as there are ranks, and on short messages steps are all
        that costs time.
        """
        return self.size <= _FEW_RANKS and 0 < self.size * size <= _SHORT_REDUCTION

    def _new_weights_group(self) -> dist.ProcessGroup:
        # Half the timeout, so that a rank that gives up on a send still reaches the vote in time.
        return self._contact(self._groups.on_device, self.timeout / 2)

    def _broadcast(self, tensor: Tensor) -> None:
        self._contact(dist.broadcast, tensor, self._groups.members[0], group=self._control)

    def _contact(self, operation: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        """Run an `operation` that needs the other ranks. If it fails, nothing more can be done."""
        self.require_intact()
        try:
            return operation(*args, **kwargs)
        except RuntimeError as error:
            self.mark_broken(
                f"rank {self.rank} lost contact with another rank, which has stopped or did not "
                f"answer within {self._patience:g} s"
            )
            raise RankError(self._broken) from error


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
