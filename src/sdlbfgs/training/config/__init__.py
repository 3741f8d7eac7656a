"""From a command line to a checked config, and to the code that it names."""
