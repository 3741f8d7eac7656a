"""Turns an `optimizer` config into a method: an optimizer with its batches, its step size and its cost."""
