"""This package holds the paper's method. docs/method.md tells which function is which equation or algorithm."""
