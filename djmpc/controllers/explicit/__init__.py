"""A small MPC problem, solved in advance."""
