"""Runs of an agent in an environment. CONTRIBUTING.md follows a round through these files."""
