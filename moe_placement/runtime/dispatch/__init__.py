"""Choosing a replica for each token, and taking tokens to their replicas and back."""
