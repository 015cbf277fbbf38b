"""Discretizes a model in place, for any NLP solver."""
