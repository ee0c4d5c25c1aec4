"""A finished controller in use: on disk, at a plant, in other programs."""
