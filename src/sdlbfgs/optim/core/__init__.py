"""This package holds what all methods share: flat parameters, the closure, ranks, shards and saved state."""
