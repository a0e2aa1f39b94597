"""Whole jobs, from input files to a result folder."""
