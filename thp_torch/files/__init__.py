"""Atomic writes, versions, configs and array formats. It knows arrays, not Designs."""
