"""Quadratic-programming solvers and their derivative rule. Nothing here knows about control."""
