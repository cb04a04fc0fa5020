"""Helpers that know nothing of experts."""
