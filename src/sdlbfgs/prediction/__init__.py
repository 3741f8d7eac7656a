"""Makes predictions with the model of a finished run."""
