"""A module for each kind of trace file. A new kind goes here, and into `detection`."""
