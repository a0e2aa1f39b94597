"""Scatter: estimated by single scatter simulation (start at `estimate.py`), or given in a file (`given.py`)."""
