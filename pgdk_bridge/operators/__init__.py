"""Linear operators behind one interface."""
