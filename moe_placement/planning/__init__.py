"""Running a controller beside a server: its settings, start, thread and prices. No torch."""
