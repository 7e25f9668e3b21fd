"""Users' files: tables, catalogs of items, and choice logs."""
