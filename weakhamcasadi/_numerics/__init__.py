"""Newton, factorizations, IPOPT and the limits of a solve. Nothing here knows of control."""
