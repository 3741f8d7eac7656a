"""The user's own files: from what a reader finds in one to the examples that a model takes."""
