"""Reading logs: from a file to cells, numbers and times, and from those to experiments."""
