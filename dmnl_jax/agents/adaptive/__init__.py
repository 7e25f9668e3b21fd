"""AdaptiveDMNL."""
