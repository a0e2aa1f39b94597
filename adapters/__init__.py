"""One module per outside stack, found through entry points."""
