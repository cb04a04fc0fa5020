"""The paper, in its own symbols."""
