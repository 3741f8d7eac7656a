"""Finds residuals and Jacobians in the graph of a sum of squares, and holds the two methods that step by them."""
