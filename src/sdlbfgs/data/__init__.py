"""The datasets, the readers of their files, and their batches."""
