"""What a loop will do, before it runs."""
