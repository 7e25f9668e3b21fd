"""Statistics, tables and plots of a sweep's results."""
