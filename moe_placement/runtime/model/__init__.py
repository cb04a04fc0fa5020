"""The user's modules: finding MoE layers, describing them and patching them."""
