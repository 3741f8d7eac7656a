"""Holds `minimize`: a controller, and the three kinds of round that it spends its budget on."""
