"""From a log to a tuned controller, and the verdict on it."""
