"""Measures a run on its training rows and on its held-out rows, and gathers what the module logs."""
