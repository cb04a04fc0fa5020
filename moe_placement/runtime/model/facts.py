"""What a recording says of the model, read from the model itself."""

from __future__ import annotations

import torch
from torch import nn

from moe_placement.formats.model_config.fields import plain_fields, read_fields
from moe_placement.formats.recording import Recording
from moe_placement.runtime.model.storage import ExpertTensors
from moe_placement.timing import hardware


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
