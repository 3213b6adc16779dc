"""The engine for gradients and for users' layers: torch runs the layers, and the kernels run their heavy blocks."""
