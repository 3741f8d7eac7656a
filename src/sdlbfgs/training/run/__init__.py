"""Puts one run together from its config, and takes it to its finished folder."""
