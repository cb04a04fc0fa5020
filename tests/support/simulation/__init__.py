"""The real runtime on threads, under a seeded scheduler with a virtual clock."""
