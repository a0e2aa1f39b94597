"""Image formats other than DICOM, and images that come as several files."""
