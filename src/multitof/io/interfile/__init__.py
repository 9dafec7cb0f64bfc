"""Interfile, as STIR reads and writes it."""
