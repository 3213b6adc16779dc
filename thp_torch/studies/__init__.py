"""The benchmark, the figures of the paper, and their tables and plots."""
