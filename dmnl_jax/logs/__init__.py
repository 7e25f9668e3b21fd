"""Reads choice logs in any of their layouts."""
