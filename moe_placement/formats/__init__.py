"""Files: traces, placements, run logs, saved state and the formats of other engines."""
