"""The kernel matrix and its builders."""
