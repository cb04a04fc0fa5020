"""The ranks that a model is served on, and how they talk to each other."""
