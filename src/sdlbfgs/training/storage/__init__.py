"""Writes a run's checkpoints, folder and W&B log, and reads them back to resume it."""
