"""Training: its configs, data, losses and Lightning module, and runs that can be stopped and resumed."""
