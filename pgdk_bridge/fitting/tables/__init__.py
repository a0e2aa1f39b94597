"""Tables of time-activity curves and blood samples."""
