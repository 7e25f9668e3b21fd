"""Reads users' tables in the common file formats, and writes CSV files."""
