"""The built-in layers, each one iteration, and the list of them that a network holds."""
