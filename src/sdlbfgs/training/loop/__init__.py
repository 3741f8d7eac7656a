"""Takes the steps of a run under Lightning's `Trainer`: their batches, their methods and their cost."""
