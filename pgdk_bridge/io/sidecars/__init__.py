"""PET-BIDS sidecars and datasets."""
