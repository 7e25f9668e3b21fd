"""The `dmnl` command: argument parsing and printing only."""
