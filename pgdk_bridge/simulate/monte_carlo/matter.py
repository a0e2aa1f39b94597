"""A photon's way through a phantom. Lengths are in mm, and energies in keV."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numba import njit

from .compton import ANNIHILATION_KEV, Vector, cross_section, scatter
from .phantom import Solid, SolidPhantom

# A region as the compiled loops take it.
SHAPE = np.dtype([("centre", float, 3), ("radii", float, 3), ("mu", float), ("is_cylinder", bool)], align=True)


class Photon(NamedTuple):
    """A photon that is at `point` after a flight of `path` mm, in which it has scattered `order` times."""

    point: Vector
    direction: Vector
    energy: float
    path: float
    order: int


def shapes_of(regions: Iterable[Solid]) -> np.ndarray:
    """Regions as records of the type `SHAPE`, without attenuation."""
    return np.array([(region.centre, region.radii, 0, region.is_cylinder) for region in regions], SHAPE)


def layers_of(phantom: SolidPhantom) -> np.ndarray:
    """What attenuates, from the outside in, as records of the type `SHAPE`."""
    layers = shapes_of(region for region, _ in phantom.layers)
    layers["mu"] = [mu for _, mu in phantom.layers]
    return layers


@njit(cache=True, error_model="numpy")
def follow(
    point: Vector, direction: Vector, layers: np.ndarray, lowest_energy: float, rng: np.random.Generator
) -> Photon:
    """Follow an annihilation photon to its last scatter, or until its energy is below `lowest_energy`.

    This is Woodcock tracking. Steps are drawn as if the whole body were as dense as its densest layer, and the photon
    scatters at the end of a step with the chance that the density there has to that one. No inner wall need be found.
    """
    densest = 0.0
    for layer in range(len(layers)):
        densest = max(densest, layers[layer].mu)
    energy = ANNIHILATION_KEV
    path = 0.0
    order = 0
    steps_per_mm = densest
    while densest > 0 and energy >= lowest_energy:
        enter, leave = _crossing(point, direction, layers[0])
        flight = max(enter, 0.0)
        while flight < leave:
            flight += rng.standard_exponential() / steps_per_mm
            if flight < leave and rng.random() * densest < _mu_at(moved(point, direction, flight), layers):
                break
        if flight >= leave:
            break  # the body is convex, so the photon cannot come back
        point = moved(point, direction, flight)
        path += flight
        order += 1
        direction, energy = scatter(direction, energy, rng)
        steps_per_mm = densest * cross_section(energy) / cross_section(ANNIHILATION_KEV)
    return Photon(point, direction, energy, path, order)


@njit(cache=True, error_model="numpy")
def transmission(point: Vector, direction: Vector, layers: np.ndarray) -> float:
    """The chance that neither photon of this line scatters. `direction` has length 1."""
    integral = 0.0
    mu_outside = 0.0
    for layer in range(len(layers)):
        enter, leave = _crossing(point, direction, layers[layer])
        integral += (layers[layer].mu - mu_outside) * max(leave - enter, 0.0)
        mu_outside = layers[layer].mu
    return math.exp(-integral)


@njit(cache=True, error_model="numpy")
def moved(point: Vector, direction: Vector, length: float) -> Vector:
    return point[0] + length * direction[0], point[1] + length * direction[1], point[2] + length * direction[2]


@njit(cache=True, error_model="numpy")
def holds(shape: np.record, point: Vector) -> bool:
    x = (point[0] - shape.centre[0]) / shape.radii[0]
    y = (point[1] - shape.centre[1]) / shape.radii[1]
    z = (point[2] - shape.centre[2]) / shape.radii[2]
    if shape.is_cylinder:
        return x * x + y * y <= 1 and abs(z) <= 1
    return x * x + y * y + z * z <= 1


@njit(cache=True, error_model="numpy")
def _mu_at(point: Vector, layers: np.ndarray) -> float:
    """The attenuation at 511 keV at a point of the body."""
    layer = len(layers) - 1
    while layer > 0 and not holds(layers[layer], point):
        layer -= 1
    return layers[layer].mu


@njit(cache=True, error_model="numpy")
def _crossing(point: Vector, direction: Vector, shape: np.record) -> tuple[float, float]:
    """How far from `point` the line enters and leaves the shape. A line that misses it leaves no later than that."""
    # The line meets the round wall t mm from the point, where a t^2 + 2 b t + c = 0.
    a = 1e-30  # a line along a cylinder meets its wall very far away
    b = 0.0
    c = -1.0
    for axis in range(2 if shape.is_cylinder else 3):
        offset = (point[axis] - shape.centre[axis]) / shape.radii[axis]
        slope = direction[axis] / shape.radii[axis]
        a += slope * slope
        b += offset * slope
        c += offset * offset
    if b * b <= a * c:
        return 0.0, 0.0
    root = math.sqrt(b * b - a * c)
    enter = (-b - root) / a
    leave = (-b + root) / a
    if shape.is_cylinder:
        dz = direction[2] if direction[2] != 0 else 1e-12
        middle = (shape.centre[2] - point[2]) / dz
        half_length = shape.radii[2] / abs(dz)
        enter = max(enter, middle - half_length)
        leave = min(leave, middle + half_length)
    return enter, leave
