"""What a log says about its plant."""
