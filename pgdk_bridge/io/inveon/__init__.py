"""Siemens Inveon and microPET files."""
