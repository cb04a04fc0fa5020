"""Files: traces, placements, run logs, saved state and the formats of other engines."""

from moe_placement.formats.placements import read_placement, write_placement
from moe_placement.formats.trace_files.detection import read_trace
from moe_placement.formats.trace_files.writing import write_trace

__all__ = ["read_placement", "read_trace", "write_placement", "write_trace"]
