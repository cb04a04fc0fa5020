"""Blocks with the structure of those in DeepSeek's and Kimi's remote code."""

from torch import nn

from support import models


class Expert(nn.Module):
    def __init__(self, width):
        super().__init__()
        self.up_proj, self.down_proj = nn.Linear(width, 16, False), nn.Linear(16, width, False)

    def forward(self, rows):
        return self.down_proj(nn.functional.silu(self.up_proj(rows)))


class ListBlock(nn.Module):
    """As in DeepSeek-V2, DeepSeek-V3, Kimi K2 and Kimi Linear."""

    def __init__(self, width):
        super().__init__()
        self.num_experts_per_tok, self.gate = 3, nn.Linear(width, 8)
        self.experts = nn.ModuleList(Expert(width) for _ in range(8))
        self.shared_experts = Expert(width)

    def forward(self, hidden):
        rows = hidden.flatten(0, 1)
        weights, ids = self.gate(rows).sigmoid().topk(self.num_experts_per_tok)
        return self.routed(rows, ids, weights).view_as(hidden) + self.shared_experts(hidden)

    def routed(self, rows, ids, weights):
        return self.moe_infer(rows, ids, weights)

    def moe_infer(self, x, topk_ids, topk_weight):
        return sum(
            expert(x) * (topk_weight * (topk_ids == index)).sum(1, keepdim=True)
            for index, expert in enumerate(self.experts)
        )


class FlatListBlock(ListBlock):
    """As in DeepSeek-MoE."""

    def routed(self, rows, ids, weights):
        return self.moe_infer(rows, ids.view(-1), weights.view(-1, 1))

    def moe_infer(self, x, flat_expert_indices, flat_expert_weights):
        shape = (-1, self.num_experts_per_tok)
        return super().moe_infer(
            x, flat_expert_indices.view(shape), flat_expert_weights.view(shape)
        )


def with_list_blocks(block=ListBlock):
    model = models.tiny("qwen3_moe")
    for layer in model.model.layers:
        layer.mlp = block(model.config.hidden_size)
    return model.eval()
