"""Launches the ranks of a run, and the runs of a sweep."""
