"""The iteration on one fixed loss, behind `SSBroyden` and the full-batch rounds of `minimize`."""
