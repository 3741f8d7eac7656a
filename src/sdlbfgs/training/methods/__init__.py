"""From an `optimizer` config to a plan."""
