"""Checks, tensor helpers and progress bars, which know nothing of precoding."""
