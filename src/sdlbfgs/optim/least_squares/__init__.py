"""Residuals and Jacobians from the graph of a sum of squares, and the two methods that step by them."""
