"""The files of a run folder: training writes them, and reports read them."""
