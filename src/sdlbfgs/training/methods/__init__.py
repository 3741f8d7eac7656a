"""From an `optimizer` config to a method."""
