import sys
from importlib import import_module

import numpy as np
import parallelproj_double as double
import pytest
from conformance import real_library, required, stack
from pgdk_bridge.adapters.parallelproj import Package

from pgdk_bridge.operators import providers
from pgdk_bridge.operators.providers.interface import Unavailable


def _generations():
    try:
        Package()
    except Unavailable:
        if not required("parallelproj"):
            return ["double-1", "double-2"]
    return ["real"]


class Parallelproj:
    """Small scanners, spelled for whichever generation is here."""

    shape, voxel_size = (10, 9, 4), (2.0, 2.5, 3.0)

    def __init__(self, real):
        self.real, self.generation = real, 1 if hasattr(stack("parallelproj"), "joseph3d_fwd") else 2
        self.operators, self.projectors = stack("parallelproj.operators"), stack("parallelproj.projectors")
        self.tof = stack("parallelproj.tof").TOFParameters(num_tofbins=7, tofbin_width=8.0, sigma_tof=6.0)
        self.first_bin = -3 if self.generation == 1 else 0

    def polygon_lines(self, order="RVP", xp="numpy"):
        if not self.real:
            return double.PolygonLines(order.index("V"))
        lors, xp = import_module("parallelproj.pet_lors"), stack(f"array_api_compat.{xp}")
        rings = xp.asarray([-2.1, 2.2])
        scanner = import_module("parallelproj.pet_scanners").RegularPolygonPETScannerGeometry(
            xp, "cpu", 30.0, 8, num_lor_endpoints_per_side=3, lor_spacing=7.0, ring_positions=rings, symmetry_axis=2
        )
        order = lors.SinogramSpatialAxisOrder[order]
        return lors.RegularPolygonPETLORDescriptor(scanner, radial_trim=3, sinogram_order=order)

    def block_lines(self):
        pairs = np.array([[0, 2], [0, 3], [1, 2], [1, 3]])
        if not self.real:
            return double.BlockLines(None, pairs)
        scanners, xp, blocks = import_module("parallelproj.pet_scanners"), stack("array_api_compat.numpy"), []
        for x, y in ((-5, -25), (6, -25), (-6, 25), (5, 25)):
            shift = np.eye(4, dtype=np.float32)
            shift[:2, 3] = x, y
            blocks.append(scanners.BlockPETScannerModule(xp, "cpu", (3, 1, 2), (3.0, 3.0, 4.0), shift))
        scanner = scanners.ModularizedPETScannerGeometry(blocks)
        return import_module("parallelproj.pet_lors").EqualBlockPETLORDescriptor(scanner, pairs)

    def polygon(self, order="RVP", *, tof=False, xp="numpy", **options):
        lines = self.polygon_lines(order, xp)
        return self._timed(
            self.projectors.RegularPolygonPETProjector(lines, self.shape, self.voxel_size, **options), tof
        )

    def blocks(self, *, tof=False):
        return self._timed(self.projectors.EqualBlockPETProjector(self.block_lines(), self.shape, self.voxel_size), tof)

    def parallel_views(self):
        radial, angles = np.linspace(-15, 15, 19, dtype=np.float32), np.arange(10, dtype=np.float32) * 0.31
        return self.projectors.ParallelViewProjector2D((10, 9), radial, angles, 40.0, (-9.0, -8.0), (2.0, 2.5))

    def list_mode(self, start, end, bins=None):
        projector = self.projectors.ListmodePETProjector(start, end, self.shape, self.voxel_size)
        if bins is not None:
            projector.tof_parameters, projector.event_tofbins = self.tof, bins
            projector.tof = True
        return projector

    def _timed(self, projector, tof):
        if tof:
            projector.tof_parameters = self.tof
        return projector


@pytest.fixture(params=_generations())
def pp(request, monkeypatch):
    """The real parallelproj where it imports; otherwise the double, as each generation in turn."""
    if request.param != "real":
        for name, module in double.modules(int(request.param[-1]), real_library()).items():
            monkeypatch.setitem(sys.modules, name, module)
    monkeypatch.delenv(providers.CHOICE_VARIABLE, raising=False)
    providers._first_working.cache_clear()
    yield Parallelproj(request.param == "real")
    providers._first_working.cache_clear()
