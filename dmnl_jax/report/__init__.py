"""Statistics, tables and plots of simulations, fits and A/B tests."""
