"""Controllers: `MPC`, and the schemes that need a loop or a solver of their own."""
