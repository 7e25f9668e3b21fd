"""Runs of an agent in an environment. docs/architecture.md follows a round through these files."""
