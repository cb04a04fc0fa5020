"""What a recording and a plan need to know of the model, read from the model itself."""

from __future__ import annotations

import torch
from torch import nn

from moe_placement.formats.model_config.fields import fields_of, plain_fields, read_fields
from moe_placement.formats.recording import Recording
from moe_placement.runtime.model.storage import ExpertTensors
from moe_placement.timing import hardware
from moe_placement.timing.exchange import Router


def describe_model(model: nn.Module, experts: ExpertTensors, device: torch.device) -> Recording:
    """`experts` are some of one layer's."""
    one, config = (
        [each[0] for each in experts.values()],
        plain_fields(getattr(model, "config", None)),
    )
    recording: Recording = {"config": config}
    # Tensors may be packed, and then hold more parameters than they have elements.
    parameters = read_fields(config).expert_parameters or sum(each.numel() for each in one)
    if size := sum(each.numel() * each.element_size() for each in one):
        recording |= {"expert_parameters": parameters, "expert_bytes": size}
    if device.type == "cuda" and (gpu := hardware.gpu_called(torch.cuda.get_device_name(device))):
        recording["gpu"] = gpu.name
    return recording


def router_of(model: nn.Module, experts: int) -> Router:
    """Its first batch will tell the top-k."""
    config = fields_of(getattr(model, "config", None))
    return Router(config.top_k or 1, *config.groups) if config.experts == experts else Router()
