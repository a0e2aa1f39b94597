"""The hash by which a stored file names its inputs: a calibration its normalisation, a cached image its model."""

import hashlib
from collections.abc import Iterable
from typing import Any

import numpy as np


def content_hash(parts: Iterable[Any]) -> str:
    """SHA-256 of numbers, arrays, text and None, in hexadecimal.

    Numbers enter as their shape and their values as little-endian float32 in C order. So the hash depends on no
    name in the code, nor on the type, byte order or memory layout in which the numbers are held.
    """
    digest = hashlib.sha256()
    for part in parts:
        if part is None or isinstance(part, str):
            text = (part or "").encode()
            digest.update(np.array([-1, len(text)], "<i8").tobytes() + text)
        else:
            values = np.asarray(part, "<f4", order="C")
            digest.update(np.array([values.ndim, *values.shape], "<i8").tobytes())
            digest.update(values.reshape(-1).data)
    return digest.hexdigest()
