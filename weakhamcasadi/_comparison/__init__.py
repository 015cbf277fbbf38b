"""Checks a solution against other methods: direct transcriptions, and an integrator."""
