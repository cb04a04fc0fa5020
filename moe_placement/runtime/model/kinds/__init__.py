"""The kinds of MoE layer. Each is a MoeLayer, and `discovery` says which one a module is."""
