"""torch.distributed, as far as the runtime uses it. A collective ends when all have entered it."""

import collections
import itertools
import types

import numpy as np
import torch

LARGE = 200  # bytes. As in gloo, a wait for so large a message may not notice a death


class Group:
    def __init__(self, transport, name, timeout):
        self.transport, self.name, self.timeout = transport, name, timeout
        self.entries = [itertools.count() for _ in transport.members]
        self.collectives = collections.defaultdict(dict)  # by number, what each rank brought
        self.messages = collections.defaultdict(collections.deque)  # by source and destination
        self.timed_out = set()  # ranks that have thereby closed their connections

    def rank(self):
        return self.transport.get_rank()

    def size(self):
        return len(self.entries)

    def recv(self, tensors, peer, tag):
        """Of a message that is never sent."""
        return Work(self, lambda: False, {peer}, is_sliced=False)


class Work:
    """A wait that runs out closes the group, unless it is a slice of a collective's."""

    def __init__(self, group, is_done, peers, is_sliced, is_deaf=False):
        self._group, self._is_done, self._is_sliced = group, is_done, is_sliced
        self._transport, self._scheduler = group.transport, group.transport.scheduler
        self._rank, self._peers = self._transport.get_rank(), peers
        self._deadline = self._scheduler.now + group.timeout
        self._is_deaf = is_deaf and not self._has_lost_a_peer()  # else it fails as it is posted

    def is_completed(self):
        has_noticed = self._has_lost_a_peer() and not self._is_deaf
        return self._is_done() or has_noticed or self._scheduler.now >= self._deadline

    def wait(self, timeout=None):
        if timeout and not self._is_sliced:
            self._deadline = self._scheduler.now + timeout.total_seconds()
        seconds = self._deadline - self._scheduler.now + 1e-9
        seconds = min(seconds, timeout.total_seconds()) if timeout else seconds
        if not self._scheduler.wait(self._group.name, self.is_completed, max(seconds, 0)):
            raise RuntimeError("the slice is over")
        if not self._is_done():
            if self._scheduler.now >= self._deadline:
                self._group.timed_out.add(self._rank)
            raise RuntimeError(f"a peer is gone, or {self._group.name} timed out")

    def _has_lost_a_peer(self):
        closed = self._transport.gone | self._group.timed_out
        return bool((self._peers | {self._rank}) & closed)


class Transport:
    """Stands in for the module `dist`, and makes groups as `Groups` does."""

    ReduceOp = types.SimpleNamespace(MAX="max")
    group = types.SimpleNamespace(WORLD=None)
    isend, irecv = "send", "receive"
    P2POp = collections.namedtuple("P2POp", "direction tensor peer group")

    def __init__(self, scheduler, ranks):
        self.scheduler, self.members, self.has_connections = scheduler, list(range(ranks)), True
        self.before_large = lambda kind: None  # is called as a rank begins a "copy" or a "sum"
        self.gone = set()  # ranks whose sockets have closed
        self._groups, self._made = [], collections.Counter()

    def is_initialized(self):
        return True

    def get_backend_config(self, group):
        return "cpu:gloo"

    def get_rank(self, group=None):
        return self.scheduler.task.rank

    def get_process_group_ranks(self, group):
        return self.members

    def new_group(self, timeout):
        number = self._made[self.get_rank()]
        self._made[self.get_rank()] += 1
        if number == len(self._groups):
            self._groups.append(Group(self, f"group {number}", timeout))
        self.all_reduce(torch.zeros(1), group=self._groups[number])
        return self._groups[number]

    on_host = on_device = new_group

    def end(self, group, broken=False):
        pass

    keep_for_ever = end

    def all_reduce(self, tensor, operation="sum", group=None, async_op=False):
        def reduce(tensors):
            stack = torch.stack(tensors)
            result = stack.amax(0) if operation == "max" else stack.sum(0)
            for each in tensors:
                each.copy_(result)

        work = self._enter(group, (operation, tensor.shape, tensor.dtype), tensor, reduce)
        return work if async_op else work.wait()

    def broadcast(self, tensor, source, group, async_op):
        def spread(tensors):
            for each in tensors:
                each.copy_(tensors[source])

        return self._enter(group, ("broadcast", tensor.shape), tensor, spread)

    def all_to_all_single(
        self, arriving, leaving, received=None, sent=None, group=None, async_op=False
    ):
        def swap(brought):
            for rank, (output, sizes, _) in enumerate(brought):
                parts = [theirs[rank] for _, _, theirs in brought]
                assert sizes in (None, [len(part) for part in parts])
                output[:] = np.concatenate(parts)

        ends = itertools.accumulate(sent or [len(leaving) // len(self.members)] * len(self.members))
        rows = leaving.numpy()
        parts = [rows[start:end] for start, end in itertools.pairwise([0, *ends])]
        kind = "all to all", leaving.shape[sent is not None :], leaving.dtype
        is_large = leaving.is_floating_point() and leaving.nbytes >= LARGE
        work = self._enter(group, kind, (arriving.numpy(), received, parts), swap, is_large)
        if is_large:
            self.before_large("sum")
        return work if async_op else work.wait()

    def batch_isend_irecv(self, operations):
        return [self._post(*each) for each in operations]

    def _post(self, direction, tensor, peer, group):
        rank, mine = self.get_rank(), {"direction": direction, "tensor": tensor, "done": False}
        queue = group.messages[(rank, peer) if direction == "send" else (peer, rank)]
        if queue and queue[0]["direction"] != direction:
            theirs = queue.popleft()
            sender, receiver = (mine, theirs) if direction == "send" else (theirs, mine)
            receiver["tensor"].copy_(sender["tensor"])
            mine["done"] = theirs["done"] = True
        else:
            queue.append(mine)
        work = Work(group, lambda: mine["done"], {peer}, False, tensor.nbytes >= LARGE)
        if tensor.nbytes >= LARGE:
            self.before_large("copy")
        return work

    def _enter(self, group, kind, data, complete, is_large=False):
        rank = self.get_rank()
        if rank in group.timed_out:
            raise RuntimeError("the connection was closed by an earlier timeout")
        number = next(group.entries[rank])
        brought = group.collectives[number]
        brought[rank] = kind, data
        if len(brought) == len(self.members) and not group.timed_out:
            if len({kind for kind, _ in brought.values()}) > 1:
                self.scheduler.problems.append(f"unlike collectives met in {group.name}")
                raise RuntimeError("this would abort the process")
            with torch.inference_mode():
                complete([brought[each][1] for each in self.members])
            del group.collectives[number]
        return Work(group, lambda: number not in group.collectives, {*self.members}, True, is_large)
