"""Reads and edits a Pyomo model: its components in time, its expressions and its values."""
