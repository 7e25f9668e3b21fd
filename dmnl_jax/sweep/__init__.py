"""Sweeps: from a spec, through batches and an executor, to a folder of results."""
