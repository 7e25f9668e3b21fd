"""Builds catalogs from reviews and tables of items."""
