"""Data terms: all that an algorithm sees of the data."""
