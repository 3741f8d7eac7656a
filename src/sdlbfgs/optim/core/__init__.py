"""What every method stands on: flat parameters, the closure, and its side effects."""
