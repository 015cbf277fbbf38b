"""Error estimates, refinement, and the second-order check."""
