"""This package holds the optimizers. It needs only torch."""
