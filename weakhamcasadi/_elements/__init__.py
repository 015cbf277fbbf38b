"""The weak form of any multipoint boundary value problem. Nothing here knows of control."""
