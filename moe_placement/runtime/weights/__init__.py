"""Expert weights in slots: taking them over, computing with them and copying them."""
