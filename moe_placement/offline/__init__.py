"""Work on recorded traffic: replays and reports."""
