"""Turns a model into what the core solves: a nonlinear program, or a `weakhamcasadi.Problem`."""
