"""Trains what a config describes, and writes the run folder."""
