"""Scans, EM and the recipe of each method."""
