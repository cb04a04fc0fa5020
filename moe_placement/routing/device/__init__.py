"""Routing on the device, for the runtime and the engine plugins. Tables change in place."""
