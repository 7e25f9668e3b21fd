"""Checks of an agent or a device, before a long run relies on it."""
