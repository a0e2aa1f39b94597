"""This package's own file formats."""
