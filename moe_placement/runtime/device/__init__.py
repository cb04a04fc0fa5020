"""What one device needs: timing its queue of work, and tensors that graphs may keep."""
