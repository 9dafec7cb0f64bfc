"""Kernels, classes, events and scans: the data, checked when they are made."""
