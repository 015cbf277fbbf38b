"""Choices, infinite horizons and peaks: each is solved as one or more ordinary problems."""
