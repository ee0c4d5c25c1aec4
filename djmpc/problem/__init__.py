"""Costs, constraints, terminal ingredients, and the condensing that joins them."""
