"""Moving a model's experts out of its modules into slots, and back."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributed import tensor as dtensor

from moe_placement.placement import Placement
from moe_placement.runtime.comm.world import World
from moe_placement.runtime.device.host_memory import give_back_file_pages, give_back_freed_memory
from moe_placement.runtime.model.layers import MoeLayer
from moe_placement.runtime.model.modules import get_tensor, set_tensor
from moe_placement.runtime.model.storage import ExpertStorage
from moe_placement.runtime.weights.checkpoint import Checkpoint
from moe_placement.runtime.weights.mover import redistribute
from moe_placement.runtime.weights.rank_experts import RankExperts
from moe_placement.runtime.weights.sharding import expert_mesh

_META = torch.device("meta")


class _Origin(NamedTuple):
    """How to put a tensor back as it was."""

    device: torch.device
    requires_grad: bool
    mesh: Any  # if transformers had sharded it by expert


class Takeover:
    """`shards` has, for each of `layers`, the RankExperts of each of this process's ranks."""

    def __init__(self, layers: Sequence[MoeLayer], world: World) -> None:
        self.layers, self._world = layers, world
        for layer in layers:
            layer.spans_devices = spans_devices(layer, world)
        self.shards: list[dict[int, RankExperts]] = []
        self._origins: list[dict[str, _Origin]] = []

    def take(self, placement: Placement, checkpoint: Checkpoint | None) -> None:
        """Fill the slots a layer at a time, freeing each layer's own tensors before the next."""
        for layer, slots in zip(self.layers, placement.slots, strict=True):
            storages = self._fill(layer, slots, checkpoint)
            shards = {rank: RankExperts(layer, storage) for rank, storage in storages.items()}
            self.shards.append(shards)
            self._origins.append(_release(layer, next(iter(shards.values())).device))
            give_back_freed_memory()

    @contextlib.contextmanager
    def undone_on_error(self, held: Placement) -> Iterator[None]:
        """Across processes that cannot be done, since the failing rank may have lost its part."""
        try:
            yield
        except BaseException:
            if self._world.kind != "distributed":
                self.restore(held)
            raise

    @torch.inference_mode(False)
    def restore(self, held: Placement) -> None:
        """Give each layer that was taken its experts back, freeing its slots before the next."""
        for index, origins in enumerate(self._origins):
            if self.shards[index]:
                self._restore(self.layers[index], self.shards[index], held.slots[index], origins)
                self.shards[index].clear()
                give_back_freed_memory()

    def _fill(
        self, layer: MoeLayer, slots: np.ndarray, checkpoint: Checkpoint | None
    ) -> dict[int, ExpertStorage]:
        world, tensors = self._world, layer.expert_tensors()
        if checkpoint is not None:
            return {
                r: checkpoint.read_experts(layer, slots[r].tolist(), d)
                for r, d in world.devices.items()
            }
        if expert_mesh([layer]) is None:
            return {
                r: ExpertStorage.copy_of(tensors, slots[r].tolist(), d)
                for r, d in world.devices.items()
            }

        ((rank, device),) = world.devices.items()
        held = np.arange(layer.num_experts).reshape(world.size, -1)
        local: dict[str, Any] = dict(tensors)
        for name, tensor in local.items():
            is_sharded = isinstance(tensor, dtensor.DTensor)
            local[name] = tensor.to_local() if is_sharded else tensor[held[rank].tolist()]
        own = ExpertStorage(local)
        storage = ExpertStorage.empty(own.tensors, slots.shape[1], device)
        redistribute(world, {rank: own}, held, {rank: storage}, slots.tolist())
        return {rank: storage}

    def _restore(
        self,
        layer: MoeLayer,
        shards: dict[int, RankExperts],
        held: np.ndarray,
        origins: dict[str, _Origin],
    ) -> None:
        world, rank = self._world, min(shards)
        sources = {rank: shard.storage for rank, shard in shards.items()}
        wanted = [list(range(layer.num_experts))] * (world.size if len(shards) < world.size else 1)
        if all(origin.mesh is not None for origin in origins.values()):
            wanted = np.arange(layer.num_experts).reshape(world.size, -1).tolist()
        device = next(iter(origins.values())).device
        storage = ExpertStorage.empty(sources[rank].tensors, len(wanted[rank]), device)
        redistribute(world, sources, held, {rank: storage}, wanted)

        tensors = {path: layer.as_stored(storage.tensors[path]) for path in layer.stacked}
        for key, paths in layer.listed.items():
            tensors |= {
                path: storage.tensors[key][expert].clone() for expert, path in enumerate(paths)
            }
        for path, tensor in tensors.items():
            device, requires_grad, mesh = origins[path]
            if mesh is not None:
                local = (
                    tensor.chunk(world.size)[rank] if len(tensor) == layer.num_experts else tensor
                )
                tensor = dtensor.DTensor.from_local(
                    local, mesh, [dtensor.Shard(0)], run_check=False
                )
            set_tensor(layer.module, path, tensor.to(device), requires_grad)


def spans_devices(layer: MoeLayer, world: World) -> bool:
    """Whether this process will have run the layer on more than one device."""
    return len({*world.devices.values()} | ({layer.device} - {_META})) > 1


def _release(layer: MoeLayer, device: torch.device) -> dict[str, _Origin]:
    """Replace the layer's expert tensors with empty ones, which still tell a dtype and device."""
    origins = {}
    give_back_file_pages(get_tensor(layer.module, path) for path in layer.paths())
    for path in layer.paths():
        tensor: Tensor = get_tensor(layer.module, path)
        home = device if tensor.is_meta else tensor.device
        origins[path] = _Origin(home, tensor.requires_grad, getattr(tensor, "device_mesh", None))
        set_tensor(layer.module, path, torch.empty(0, dtype=tensor.dtype, device=home))
    return origins
