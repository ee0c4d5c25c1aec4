"""Offline designs that carry a guarantee, in NumPy."""
