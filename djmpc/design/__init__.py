"""Offline design, in NumPy: terminal ingredients, tightenings and diagnosis."""
