"""Reads and writes tables as people keep them."""
