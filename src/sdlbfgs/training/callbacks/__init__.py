"""The Lightning callbacks that every run has: its budget, its clipping, its evaluations and its checkpoints."""
