"""Puts an answer back into the user's model."""
