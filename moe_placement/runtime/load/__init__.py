"""Counting the tokens that each expert gets, on the device."""
