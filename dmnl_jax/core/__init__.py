"""What every layer uses: errors, pytrees, settings and their grids, and JAX's own settings."""
