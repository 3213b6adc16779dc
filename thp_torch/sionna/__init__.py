"""Precoders in Sionna's links: its tensors, the resource grid, a real transmitter and receiver, and an ideal link."""
