"""Scatter with TOF, by a Monte Carlo that connects every scatter point to every detector."""
