"""Judges a candidate from the model and plain curves. It knows no solver and nothing of arcs."""
