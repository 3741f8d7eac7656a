"""This package holds the line search and the bounds, which know nothing of where a direction came from."""
