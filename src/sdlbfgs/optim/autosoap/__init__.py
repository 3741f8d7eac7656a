"""Holds the parts of `AutoSOAP`: its direction, its step size, and its state."""
