"""Randoms and scatter."""
