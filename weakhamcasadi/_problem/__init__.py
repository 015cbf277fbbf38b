"""What the user states, checked and frozen."""
