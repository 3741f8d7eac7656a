name: own  # the module's own configure_optimizers, with its schedulers
search: {}  # it is the baseline as its author set it
