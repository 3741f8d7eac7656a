name: sdlbfgs_auto  # it chooses its own batches and steps, so batch_size and schedule play no part

search: {}  # it has nothing to tune
