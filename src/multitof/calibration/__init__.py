"""Timing kernels and offsets from a scan, and the check of its model."""
