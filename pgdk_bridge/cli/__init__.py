"""The pgdk command line: one thin file per command."""
