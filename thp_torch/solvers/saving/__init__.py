"""Networks in checkpoint files: their layers, weights and settings, and a check that they design as they did."""
