"""This package minimizes one fixed loss, for `SSBroyden` and the full-batch rounds of `minimize`."""
