"""What a user declares, and the checks of it."""
