"""Kinetic models."""
