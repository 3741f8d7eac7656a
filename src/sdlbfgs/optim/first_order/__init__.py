"""The parts of `AutoSOAP`: its layers, and its step size."""
