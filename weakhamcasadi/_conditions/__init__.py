"""Pontryagin: a model and a sequence of arcs become a boundary value problem."""
