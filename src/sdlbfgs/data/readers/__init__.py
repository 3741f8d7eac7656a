"""The readers of files: one for each format, and what they share."""
