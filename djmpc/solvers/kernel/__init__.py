"""The C kernel, which takes the place of JAX's solver and step on a CPU."""
