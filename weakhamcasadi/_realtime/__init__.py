"""Re-solves from the last answer, in Python or generated C, and derivatives of a solution."""
