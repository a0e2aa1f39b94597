"""Phantoms, simulated scans and error metrics."""
