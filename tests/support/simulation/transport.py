"""torch.distributed, as far as the runtime uses it. A collective ends when all have entered it."""

import collections
import itertools
import math
import types

import numpy as np
import torch


class Group:
    def __init__(self, name, timeout, ranks):
        self.name, self.timeout = name, timeout
        self.entries = [itertools.count() for _ in range(ranks)]
        self.collectives = collections.defaultdict(dict)  # by number, what each rank brought
        self.messages = collections.defaultdict(collections.deque)  # by source and destination
        self.timed_out = set()


class Transport:
    """Stands in for the module `dist`, and makes groups as `Groups` does."""

    ReduceOp = types.SimpleNamespace(MAX="max")
    group = types.SimpleNamespace(WORLD=None)
    isend, irecv = "send", "receive"
    P2POp = collections.namedtuple("P2POp", "direction tensor peer group")

    def __init__(self, scheduler, ranks):
        self._scheduler, self.members = scheduler, list(range(ranks))
        self.gone = set()  # ranks whose sockets have closed
        self._groups, self._made = [], collections.Counter()

    def is_initialized(self):
        return True

    def get_backend(self, group):
        return "gloo"

    def get_rank(self, group=None):
        return self._scheduler.task.rank

    def get_process_group_ranks(self, group):
        return self.members

    def new_group(self, timeout):
        number = self._made[self.get_rank()]
        self._made[self.get_rank()] += 1
        if number == len(self._groups):
            self._groups.append(Group(f"group {number}", timeout, len(self.members)))
        self.all_reduce(torch.zeros(1), group=self._groups[number])
        return self._groups[number]

    on_host = on_device = for_one_thread = new_group

    def end(self, group, broken=False):
        pass

    def all_reduce(self, tensor, operation="sum", group=None):
        def reduce(tensors):
            stack = torch.stack(tensors)
            result = stack.amax(0) if operation == "max" else stack.sum(0)
            for each in tensors:
                each.copy_(result)

        self._collective(group, (operation, tensor.shape, tensor.dtype), tensor, reduce)

    def broadcast(self, tensor, source, group):
        def spread(tensors):
            for each in tensors:
                each.copy_(tensors[source])

        self._collective(group, ("broadcast", tensor.shape), tensor, spread)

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
        work = self._enter(group, kind, (arriving.numpy(), received, parts), swap)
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
        return types.SimpleNamespace(wait=lambda: self._wait(group, lambda: mine["done"], {peer}))

    def _collective(self, *description):
        self._enter(*description).wait()

    def _enter(self, group, kind, data, complete):
        rank = self.get_rank()
        if rank in group.timed_out:
            raise RuntimeError("the connection was closed by an earlier timeout")
        number = next(group.entries[rank])
        brought = group.collectives[number]
        brought[rank] = kind, data
        if len(brought) == len(self.members) and not group.timed_out:
            if len({kind for kind, _ in brought.values()}) > 1:
                self._scheduler.problems.append(f"unlike collectives met in {group.name}")
                raise RuntimeError("this would abort the process")
            with torch.inference_mode():
                complete([brought[each][1] for each in self.members])
            del group.collectives[number]
        return types.SimpleNamespace(
            wait=lambda: self._wait(
                group, lambda: number not in group.collectives, set(self.members)
            )
        )

    def _wait(self, group, is_done, peers):
        timeout = None if group.timeout == math.inf else group.timeout
        self._scheduler.wait(group.name, lambda: is_done() or peers & self.gone, timeout)
        if not is_done():
            group.timed_out.add(self.get_rank())
            raise RuntimeError(f"a peer is gone, or {group.name} timed out")
