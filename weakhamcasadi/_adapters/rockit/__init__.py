"""Reads a rockit Ocp into a Problem. It relies on rockit's private attributes, hence the pin."""
