"""The one door to kernels/: what the kernels support, and the calls that run them."""
