"""The line search and bounds, which know nothing of where a direction came from."""
