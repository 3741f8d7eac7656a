"""The method with nothing to tune: a controller, and the three kinds of round that it spends its budget on."""
