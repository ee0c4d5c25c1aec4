"""From a log to a tuned controller, as numbers."""
