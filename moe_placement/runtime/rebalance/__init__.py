"""What happens between passes: windows, plans, prices and moves."""
