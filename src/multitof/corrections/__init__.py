"""Randoms, scatter, and attenuation from CT."""
