"""Makes one run, or one rank of it, under Lightning's `Trainer`."""
