"""Fits choice models to a log, and says what they show."""
