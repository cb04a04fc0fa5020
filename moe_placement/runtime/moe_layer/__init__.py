"""One call of an MoE layer: count, place, choose replicas, dispatch, compute and combine.

There is a class for each way in which ranks can hold batches. Both serve a pass as `begin`, a
`serve` for each layer, and then `end` or `fail`.
"""
