"""Atomic writes, versions, configs, and the formats of arrays and of designs."""
