"""Turns a command line into a checked config, and finds the code that the config names."""
