"""The one reader of delimited text, and the tables that it reads: timing, poses and dead time."""
