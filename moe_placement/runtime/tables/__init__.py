"""A layer's placement as the device looks it up. A move rewrites the tables in place."""
