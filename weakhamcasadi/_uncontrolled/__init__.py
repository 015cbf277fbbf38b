"""The same elements without control: initial and boundary value problems, and mechanics."""
