"""The models that a config can name, beside those of `sdlbfgs.lightning`."""
