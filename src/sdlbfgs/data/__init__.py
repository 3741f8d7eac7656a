"""Datasets, their readers and their batches."""
