"""The loops of the AATH fit: a search over a grid of basis functions, then a descent between grid points.

The model is written C_T = (F - K1) vascular + K1 total, so that 0 <= K1 <= F says that no coefficient is negative:

    vascular = integral(delay) - integral(delay + transit),    total = vascular + convolved(delay + transit, k2)

`integral` (shifts, frames) and `convolved` (shifts, rates, frames) are tables, with one spare entry before their range
and two after it for interpolation. A position is (delay, transit, log k2), in steps of those tables.
"""

import numpy as np
from numba import njit

_MAX_STEPS = 60


@njit(cache=True, nogil=True, error_model="numpy", fastmath=True)
def search_grid(
    on_integral: np.ndarray,
    on_convolved: np.ndarray,
    nodes: np.ndarray,
    vascular_scale: np.ndarray,
    total_scale: np.ndarray,
    cosine: np.ndarray,
) -> np.ndarray:
    """For each curve, node * n_rates + rate of the pair of bases that explains most of it.

    `on_integral` (shifts, curves) and `on_convolved` (shifts, rates, curves) are the curves' products with the
    tables. `nodes` holds the shifts at which blood arrives and leaves. The scales make the bases unit vectors.
    """
    n_rates, n_curves = on_convolved.shape[1:]
    most, best, on_vascular = np.zeros(n_curves), np.zeros(n_curves), np.zeros(n_curves)
    for node in range(len(nodes)):
        arrives, leaves = nodes[node, 0], nodes[node, 1]
        for curve in range(n_curves):
            on_vascular[curve] = on_integral[arrives, curve] - on_integral[leaves, curve]
        for rate in range(n_rates):
            c, scale_a, scale_b = cosine[node, rate], vascular_scale[node], total_scale[node, rate]
            per_sine2, index = 1 / max(1 - c * c, 1e-12), float(node * n_rates + rate)
            for curve in range(n_curves):  # innermost and free of branches, so that it is vectorised
                a = on_vascular[curve] * scale_a
                b = (on_vascular[curve] + on_convolved[leaves, rate, curve]) * scale_b
                beyond, alone = b - c * a, max(max(a, b), 0.0)
                inside = (beyond >= 0) & (a >= c * b)
                gain = a * a + beyond * beyond * per_sine2 if inside else alone * alone
                so_far, where = most[curve], best[curve]
                best[curve] = where + (index - where) * (gain > so_far)
                most[curve] = max(gain, so_far)
    return best


@njit(cache=True, nogil=True, error_model="numpy")
def descend(
    curves: np.ndarray,
    weights: np.ndarray,
    integral: np.ndarray,
    convolved: np.ndarray,
    starts: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Levenberg-Marquardt from `starts`, within the bounds, with both coefficients solved anew at every step.

    Gives for each curve the parameters (F - K1, K1, position), the WRSS, J' W J, and the fitted curve.
    """
    n_curves, n_frames = curves.shape
    found, wrss = np.zeros((n_curves, 5)), np.zeros(n_curves)
    normals, fitted = np.zeros((n_curves, 5, 5)), np.zeros((n_curves, n_frames))
    for at in range(n_curves):
        curve, now, normal = curves[at], found[at], normals[at]
        trial, downhill, jacobian = np.zeros(5), np.zeros(5), np.empty((6, n_frames))
        for axis in range(3):
            trial[2 + axis] = min(max(starts[at, axis], lower[axis]), upper[axis])
        least, damping = np.inf, 1e-3
        for _ in range(_MAX_STEPS):
            error = _evaluate(curve, weights, integral, convolved, trial, jacobian)
            if error < least:
                settled = least - error < 1e-5 * error
                least, damping = error, max(damping / 8, 1e-10)
                _accept(curve, weights, trial, jacobian, now, normal, downhill, fitted[at])
                if settled:
                    break
            else:
                damping = max(damping * 10, 1e-5)
                if damping > 1e3:
                    break
            _propose(now, normal, downhill, damping, lower, upper, trial)
        wrss[at] = least
    return found, wrss, normals, fitted


@njit(cache=True, error_model="numpy")
def _cubic(position: float, size: int) -> tuple[int, tuple[float, ...], tuple[float, ...]]:
    """The first of the four table entries around `position`, their weights, and the weights of the derivative."""
    node = min(max(int(position), 1), size - 3)
    x = position - node
    a, b, c, d = x + 1, x, x - 1, x - 2
    values = (-b * c * d / 6, a * c * d / 2, -a * b * d / 2, a * b * c / 6)
    slopes = (
        -(b * c + b * d + c * d) / 6,
        (a * c + a * d + c * d) / 2,
        -(a * b + a * d + b * d) / 2,
        (a * b + a * c + b * c) / 6,
    )
    return node - 1, values, slopes


@njit(cache=True, error_model="numpy", fastmath={"reassoc", "contract"})
def _evaluate(
    curve: np.ndarray,
    weights: np.ndarray,
    integral: np.ndarray,
    convolved: np.ndarray,
    trial: np.ndarray,
    jacobian: np.ndarray,
) -> float:
    """The WRSS at the position of `trial`. Fills its coefficients and the first five rows of `jacobian`."""
    arrives, at_arrival, arrival_slope = _cubic(trial[2], len(integral))
    leaves, at_leaving, leaving_slope = _cubic(trial[2] + trial[3], len(integral))
    rate, at_rate, rate_slope = _cubic(trial[4], convolved.shape[1])
    jacobian.fill(0.0)
    vascular, total, by_delay = jacobian[0], jacobian[1], jacobian[2]
    by_transit, by_rate, tissue_slope = jacobian[3], jacobian[4], jacobian[5]
    for i in range(4):
        _add(vascular, at_arrival[i], by_delay, arrival_slope[i], integral[arrives + i])
        _add(vascular, -at_leaving[i], by_transit, -leaving_slope[i], integral[leaves + i])
        for j in range(4):
            entry = convolved[leaves + i, rate + j]
            value, along_time = at_leaving[i] * at_rate[j], leaving_slope[i] * at_rate[j]
            along_rate = at_leaving[i] * rate_slope[j]
            for frame in range(len(curve)):
                total[frame] += value * entry[frame]
                tissue_slope[frame] += along_time * entry[frame]
                by_rate[frame] += along_rate * entry[frame]
    for frame in range(len(curve)):
        total[frame] += vascular[frame]
    passing, k1 = _non_negative_pair(vascular, total, curve, weights)
    trial[0], trial[1] = passing, k1
    wrss = 0.0
    for frame in range(len(curve)):
        by_transit[frame] = (passing + k1) * by_transit[frame] + k1 * tissue_slope[frame]
        by_delay[frame] = (passing + k1) * by_delay[frame] + by_transit[frame]
        by_rate[frame] *= k1
        wrss += weights[frame] * (curve[frame] - passing * vascular[frame] - k1 * total[frame]) ** 2
    return wrss


@njit(cache=True, inline="always")
def _add(first: np.ndarray, first_share: float, second: np.ndarray, second_share: float, entry: np.ndarray) -> None:
    for frame in range(len(entry)):
        first[frame] += first_share * entry[frame]
        second[frame] += second_share * entry[frame]


@njit(cache=True, fastmath={"reassoc", "contract"})
def _dot(first: np.ndarray, second: np.ndarray, weights: np.ndarray) -> float:
    total = 0.0
    for frame in range(len(weights)):
        total += weights[frame] * first[frame] * second[frame]
    return total


@njit(cache=True, error_model="numpy")
def _non_negative_pair(u: np.ndarray, v: np.ndarray, curve: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    uu, uv, vv = _dot(u, u, weights), _dot(u, v, weights), _dot(v, v, weights)
    uy, vy = _dot(u, curve, weights), _dot(v, curve, weights)
    determinant, first, second = uu * vv - uv * uv, vv * uy - uv * vy, uu * vy - uv * uy
    if determinant > 1e-12 * uu * vv and first >= 0 and second >= 0:
        return first / determinant, second / determinant
    first, second = uy / uu if uy > 0 else 0.0, vy / vv if vy > 0 else 0.0
    return (first, 0.0) if first * uy > second * vy else (0.0, second)


@njit(cache=True)
def _accept(
    curve: np.ndarray,
    weights: np.ndarray,
    trial: np.ndarray,
    jacobian: np.ndarray,
    now: np.ndarray,
    normal: np.ndarray,
    downhill: np.ndarray,
    fitted: np.ndarray,
) -> None:
    residual = jacobian[5]
    for frame in range(len(curve)):
        fitted[frame] = trial[0] * jacobian[0, frame] + trial[1] * jacobian[1, frame]
        residual[frame] = curve[frame] - fitted[frame]
    for i in range(5):
        now[i], downhill[i] = trial[i], _dot(jacobian[i], residual, weights)
        for j in range(i + 1):
            normal[i, j] = normal[j, i] = _dot(jacobian[i], jacobian[j], weights)


@njit(cache=True, error_model="numpy")
def _propose(
    now: np.ndarray,
    normal: np.ndarray,
    downhill: np.ndarray,
    damping: float,
    lower: np.ndarray,
    upper: np.ndarray,
    trial: np.ndarray,
) -> None:
    """Put the next position into `trial`. A parameter on a bound is held there if the step would cross it."""
    free = np.empty(5, np.bool_)
    for i in range(5):
        free[i] = normal[i, i] > 0 and (now[i] > 0 if i < 2 else not _leaves(now, downhill, i, lower, upper))
    for _ in range(4):
        step = _damped_step(normal, downhill, damping, free)
        held = False
        for i in range(2, 5):
            trial[i] = min(max(now[i] + step[i], lower[i - 2]), upper[i - 2])
            if free[i] and _leaves(now, step, i, lower, upper):
                free[i], held = False, True
        if not held:
            return


@njit(cache=True, inline="always")
def _leaves(now: np.ndarray, direction: np.ndarray, i: int, lower: np.ndarray, upper: np.ndarray) -> bool:
    return (now[i] <= lower[i - 2] and direction[i] < 0) or (now[i] >= upper[i - 2] and direction[i] > 0)


@njit(cache=True, error_model="numpy")
def _damped_step(normal: np.ndarray, downhill: np.ndarray, damping: float, free: np.ndarray) -> np.ndarray:
    """Gauss-Jordan elimination, which needs no pivoting on a positive definite matrix."""
    matrix, step = np.zeros((5, 5)), np.zeros(5)
    for i in range(5):
        for j in range(5):
            matrix[i, j] = normal[i, j] if free[i] and free[j] else 0.0
        matrix[i, i] = normal[i, i] * (1 + (damping if i >= 2 else 1e-12)) if free[i] else 1.0
        step[i] = downhill[i] if free[i] else 0.0
    for i in range(5):
        for row in range(5):
            if row != i:
                factor = matrix[row, i] / matrix[i, i]
                step[row] -= factor * step[i]
                for j in range(i, 5):
                    matrix[row, j] -= factor * matrix[i, j]
    for i in range(5):
        step[i] = step[i] / matrix[i, i] if matrix[i, i] > 0 else 0.0
    return step
