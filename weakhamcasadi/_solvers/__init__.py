"""Newton, its linear algebra, IPOPT and the self-start."""
