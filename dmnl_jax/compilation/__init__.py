"""From functions to compiled programs, and noticing when users' code has changed."""
