"""The precoders, which turn CSI into a Design: their options, layers, engines and checkpoints."""
