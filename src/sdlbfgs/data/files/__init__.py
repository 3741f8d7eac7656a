"""Turns what a reader finds in one of the user's files into the examples that a model takes."""
