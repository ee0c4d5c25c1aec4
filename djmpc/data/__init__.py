"""Logged signals: trajectories, Hankel matrices, excitation and log readers."""
