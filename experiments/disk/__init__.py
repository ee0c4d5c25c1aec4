"""Policies with and without a djmpc layer, trained to turn an unbalanced disk to a setpoint."""
