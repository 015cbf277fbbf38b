"""The loops that make up a solve: on a fixed mesh, and to a tolerance."""
