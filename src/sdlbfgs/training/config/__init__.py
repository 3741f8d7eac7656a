"""Turns a command line into a checked config."""
