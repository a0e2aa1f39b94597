"""The dot test."""

from typing import Any

import numpy as np

from .wrap import as_operator


def adjoint_error(operator: Any, *, seed: int = 0) -> float:
    """How far `operator.adjoint` is from the true transpose: below 1e-5 if it is right, in float32.

    Notes
    -----
    The largest |<A x, y> - <x, A' y>| / max(|<A x, y>|, |<x, A' y>|) of three random x. Each y is A x times random
    positive factors, so the products are far from 0 and a wrong adjoint does not hide behind the mean of the data.
    """
    A, rng = as_operator(operator), np.random.default_rng(seed)
    errors = []
    for _ in range(3):
        x = rng.standard_normal(A.in_shape, dtype=np.float32)
        projected = A(x).astype(np.float64)
        y = (projected * rng.exponential(size=A.out_shape) if projected.any() else projected + 1).astype(np.float32)
        left, right = np.vdot(projected, y), np.vdot(x.astype(np.float64), A.adjoint(y))
        errors.append(abs(left - right) / max(abs(left), abs(right), np.finfo(float).tiny))
    return float(np.max(errors))
