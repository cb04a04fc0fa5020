"""What happens inside a pass: tokens go to their experts' slots and back."""
