"""What all scanners share. `raw_data.py` says what a reader gives, and `assembly.py` makes the scan of it."""
