"""Defines the files of a run folder, which training writes and reports read."""
