"""Checks, tensor helpers, seeds, locks and progress bars, which know nothing of precoding."""
