"""The hash by which interrupted work is known again."""

import hashlib
import json
from collections.abc import Iterable
from typing import Any

import numpy as np


def fingerprint(facts: dict[str, Any], arrays: Iterable[np.ndarray]) -> str:
    """SHA-256 of settings and of arrays to the last bit. It may change with a release, unlike `content_hash`."""
    digest = hashlib.sha256(json.dumps(facts, sort_keys=True, default=str).encode())
    for array in arrays:
        digest.update(f"{array.shape}{array.dtype}".encode())
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()
