"""The parts of the scanner model, each against a plain twin."""

from dataclasses import replace

import numpy as np
import pytest

import pgdk_bridge as pb
from pgdk_bridge.scanners.common.raw_data import ScanModel
from pgdk_bridge.scanners.cylindrical import bin_scan
from pgdk_bridge.scanners.cylindrical.bin_scan import BinScan
from pgdk_bridge.scanners.cylindrical.bins import Bins, BinTable
from pgdk_bridge.scanners.cylindrical.corrections import Attenuation, Corrections, Norm
from pgdk_bridge.scanners.cylindrical.counts import BinCounts
from pgdk_bridge.scanners.cylindrical.geometry import BlockScanner, Layout
from pgdk_bridge.scanners.cylindrical.measured import FrameCounts, Measured
from pgdk_bridge.scanners.cylindrical.projector import BlockProjector
from pgdk_bridge.scanners.cylindrical.randoms import BinRandoms, RingPairs
from pgdk_bridge.scanners.inveon.geometry import usual_grid
from pgdk_bridge.scans.scan import ScanFacts
from pgdk_bridge.simulate.inveon.scan import SCANNERS

SCANNER = BlockScanner(
    blocks_around=8,
    crystals_around=4,
    blocks_along=2,
    crystals_along=4,
    pitch_around=4,
    pitch_along=2,
    radius=18,
    depth=2,
    rotation=20,
)
SPAN_3 = Layout(scanner=SCANNER, n_radial=12, span=3, ring_difference=7)
SPAN_1 = SPAN_3.with_span(1)
GRID = usual_grid(SCANNER, 12)
RNG = np.random.default_rng(0)


def all_bins(layout):
    return np.divmod(np.arange(layout.n_planes * layout.n_lines), layout.n_lines)


def summed_into(layout, per_pair):
    """Values of span 1, summed into the planes of `layout`."""
    total = np.zeros((layout.n_planes, layout.n_lines), np.float32)
    np.add.at(total, layout.plane_of[SPAN_1.ring_pairs], per_pair)
    return total


LONG = replace(SPAN_3, scanner=replace(SCANNER, pitch_along=6))  # its most oblique LORs run mainly along z
MANY_PLANES = Layout(scanner=SCANNERS["small"], n_radial=38, span=3, ring_difference=31)
ODD_SLICES = pb.Grid((9, 9, 30), (2, 2, 0.777))
GEOMETRIES = {
    "usual": (SPAN_3, GRID),
    "off centre": (SPAN_1, pb.Grid((5, 7, 6), (2, 1.5, 1.5), origin=(-2, -6, -1))),
    "rebinned, slices out of step": (SPAN_3.with_span(None), ODD_SLICES),
    "slices out of step": (SPAN_3, ODD_SLICES),
    "cropped in z": (SPAN_3, pb.Grid((12, 12, 5), (2, 2, 1))),
    "cropped at one end": (SPAN_1, pb.Grid((10, 12, 9), (2, 2, 1), origin=(-7, -11, -7))),
    "axial gap": (replace(SPAN_3, scanner=replace(SCANNER, axial_gap=0.7), span=5), GRID),
    "many rings": (
        replace(SPAN_3, scanner=replace(SCANNER, crystals_along=20, pitch_along=0.4)),
        pb.Grid((6, 6, 79), (2, 2, 0.2)),
    ),
    "steep": (LONG, usual_grid(LONG.scanner, 12)),
    "steep past the corners": (LONG, pb.Grid((5, 4, 15), (2, 2, 3))),
    "many planes, cropped in z": (MANY_PLANES, pb.Grid((14, 14, 31), (1.55, 1.55, 1.592), origin=(-3, -20, -15.92))),
}
each_geometry = pytest.mark.parametrize(("layout", "grid"), GEOMETRIES.values(), ids=GEOMETRIES)


def by_provider(layout, grid):
    return pb.LineProjector(*layout.end_points(*all_bins(layout)), grid)


@each_geometry
def test_whole_sinograms_are_projected_as_the_provider_does(layout, grid):
    ours = BlockProjector(layout, grid)
    image = np.random.default_rng(1).random((*grid.shape, 2), np.float32)
    expected = by_provider(layout, grid)(image).reshape(layout.n_planes, layout.n_lines, 2)
    expected = expected.swapaxes(0, 1)[ours.lines].reshape(*ours.out_shape, 2)
    np.testing.assert_allclose(ours(image), expected, atol=1e-4 * expected.max())
    assert pb.adjoint_error(ours) < 1e-5
    part, index = ours.subset(1, 4)
    np.testing.assert_allclose(part(image), ours(image)[index], rtol=1e-5)
    assert pb.adjoint_error(part) < 1e-5


@each_geometry
def test_the_sensitivity_and_the_mu_map_are_the_providers(layout, grid, tmp_path, monkeypatch):
    monkeypatch.setenv("PGDK_CACHE", str(tmp_path))
    ours = BlockProjector(layout, grid)
    provider = by_provider(layout, grid)
    corrections = Corrections(layout, None, None, is_normalised=False)
    expected = provider.adjoint(corrections.factors(*all_bins(layout)))
    np.testing.assert_allclose(bin_scan.sensitivity(ours, corrections), expected, rtol=1e-3, atol=1e-4)
    mu = 0.05 * np.random.default_rng(1).random(grid.shape, np.float32)
    table = Attenuation.of_map(mu, grid, layout).table
    np.testing.assert_allclose(table.values, np.exp(provider(mu)), rtol=1e-4)


def test_the_provider_takes_over_only_where_it_must_and_the_description_says_so():
    usual, steep, out_of_step = (BlockProjector(*GEOMETRIES[name]) for name in ("usual", "steep", "slices out of step"))
    assert usual.provider_share == 0
    assert "its own linear interpolation" in usual.describe()
    start, end = LONG.end_points(*all_bins(LONG))
    is_steep = (np.abs(end - start).argmax(1) == 2)[np.tile(steep.crossing, LONG.n_planes)]
    assert steep.provider_share == pytest.approx(is_steep.mean(), abs=0.02)
    assert f"by {steep.provider} itself for the {100 * steep.provider_share:.3g}%" in steep.describe()
    assert out_of_step.provider_share > 0.5


def scan_of(layout, counts, *, delays=None, shift=0.0):
    """`counts` has shape (frames, lines, planes)."""

    def bins(values):
        keys = np.flatnonzero(values)
        return Bins(keys.astype(np.uint32), values.ravel()[keys].astype(np.float32))

    measured = Measured(layout, [FrameCounts(bins(each), delays and bins(delays + 0 * each), shift) for each in counts])
    corrections = Corrections(layout, None, None, is_normalised=False)
    frames = pb.Frames.parse(f"{len(counts)}x10")
    factors = np.full(len(counts), 0.5)
    model = ScanModel(GRID, factors, 10 * factors, None, ScanFacts(sidecar={}))
    return BinCounts(frames, measured, corrections).scan(model)


def poisson_counts(layout):
    return np.random.default_rng(3).poisson(0.5, (2, layout.n_lines, layout.n_planes))


def test_every_scan_says_who_projects():
    listed, whole = (scan_of(layout, poisson_counts(layout)) for layout in (SPAN_1, SPAN_3))
    assert isinstance(listed, BinScan)
    assert listed.projection.startswith(f"The LORs with counts are projected by {listed.provider}. The sensitivity")
    assert whole.projection.startswith("The projections and the sensitivity image are computed by pgdk-bridge")


@pytest.mark.parametrize("shift", [0.0, 2.0])
def test_another_background_replaces_the_old_one_in_a_new_scan(shift):
    scan = scan_of(SPAN_1, poisson_counts(SPAN_1), delays=1, shift=shift)
    before = [array.copy() for array in scan.contents()]
    planes, lines, counts, _ = scan.recorded_bins(1)
    np.testing.assert_allclose(scan.background_at(1, planes, lines), 1, rtol=0.02)

    replaced = scan.with_background(lambda frame, planes, lines: frame + planes / 10)
    added = scan.with_background(lambda *bins: scan.background_at(*bins) + 3)
    np.testing.assert_allclose(added.background_at(1, planes[::-3], lines[::-3]), 4, rtol=0.005)
    for old, new in zip(before, scan.contents(), strict=True):
        np.testing.assert_array_equal(old, new)
    assert not all(np.array_equal(old, new) for old, new in zip(before, replaced.contents(), strict=True))

    scan = added = None  # the new scan keeps the files that it shares
    (events,) = replaced.events(1)
    factors = Corrections(SPAN_1, None, None, is_normalised=False).factors(planes, lines)
    np.testing.assert_allclose(events.background, (1 + planes / 10 + shift) / factors / 5, rtol=1e-5)
    np.testing.assert_array_equal(events.counts, counts)


def test_a_background_must_be_counts_on_the_recorded_bins():
    counts = poisson_counts(SPAN_1)
    counts[0] = 0
    scan = scan_of(SPAN_1, counts)
    for bad in (lambda _, planes, lines: planes - 1.0, lambda _, planes, lines: planes * np.nan, lambda *_: [1, 2]):
        with pytest.raises(pb.InputError, match="the background of frame 1"):
            scan.with_background(bad)
    for frame in (0, 1):
        with pytest.raises(pb.InputError, match="only for the bins that recorded counts"):
            scan.background_at(frame, *all_bins(SPAN_1))


@pytest.mark.parametrize("holds_pairs", [True, False])
def test_a_bin_of_two_ring_pairs_counts_once(holds_pairs):
    per_pair = np.broadcast_to(RNG.uniform(0.5, 1, SPAN_1.n_lines), (SPAN_1.n_planes, SPAN_1.n_lines))
    per_bin = summed_into(SPAN_3, per_pair)
    stored = 1 / per_bin if holds_pairs else SPAN_3.n_pairs[:, None] / per_bin
    norm = Norm.of(BinTable.of(SPAN_3, stored, "n"), divides=False, counts_pairs=None)
    assert norm.counts_pairs == holds_pairs
    for layout, expected in ((SPAN_1, per_pair), (SPAN_3, per_bin)):
        corrections = Corrections(layout, norm, None, is_normalised=False)
        np.testing.assert_allclose(corrections.factors(*all_bins(layout)), expected.ravel(), rtol=1e-5)
        np.testing.assert_allclose(corrections.factors(np.arange(layout.n_planes)[:, None], None), expected, rtol=1e-5)


def test_scatter_keeps_its_counts_and_dead_bins_have_no_factor():
    counts, stored = RNG.random((2, SPAN_3.n_planes, SPAN_3.n_lines)) + 0.5
    stored[:, 5], stored[:, 6] = 0, -1
    norm = Norm.of(BinTable.of(SPAN_3, stored, "n"), divides=False, counts_pairs=True)
    corrections, planes = Corrections(SPAN_1, norm, None, is_normalised=False), np.arange(SPAN_1.n_planes)[:, None]
    assert not corrections.factors(planes, None)[:, 5:7].any()
    for values, normalised in ((counts, False), (counts * stored, True)):
        per_pair = corrections.scatter(BinTable.of(SPAN_3, values, "s"), normalised, planes, None)
        np.testing.assert_allclose(summed_into(SPAN_3, per_pair)[:, 7:], counts[:, 7:], rtol=1e-5)


def test_attenuation_of_direct_planes_serves_oblique_lines():
    grid, flat = pb.Grid((8, 8, 41), (2, 2, 1)), SPAN_3.with_span(None)
    mu, factors = np.full(grid.shape, 0.05, np.float32), []
    for layout in (flat, SPAN_3):
        attenuation = Attenuation.of_map(mu, grid, layout)
        factors.append(Corrections(SPAN_3, None, attenuation, is_normalised=True).factors(*all_bins(SPAN_3)))
    expected = np.exp(-pb.LineProjector(*SPAN_3.end_points(*all_bins(SPAN_3)), grid)(mu))
    np.testing.assert_allclose(factors, [expected, expected], rtol=1e-4)


def test_direct_planes_serve_ring_pairs_that_they_were_not_made_from():
    flat = SPAN_3.with_span(None, 1)
    table = BinTable.of(flat, np.ones((15, flat.n_lines)) + np.arange(15)[:, None], "a")
    factors = Corrections(SPAN_1, None, Attenuation(table), is_normalised=True).factors(*all_bins(SPAN_1))
    np.testing.assert_allclose(
        factors ** (-1 / SPAN_1.secants(*all_bins(SPAN_1))), 1 + SPAN_1.ring_sum.repeat(flat.n_lines), rtol=1e-4
    )


@pytest.mark.parametrize("layout", [SPAN_1, SPAN_3, SPAN_3.with_span(None)])
def test_smoothed_randoms_are_near_the_truth_and_keep_the_total(layout):
    rng = np.random.default_rng(2)
    singles = rng.uniform(0.6, 1, 32) * np.linspace(1, 1.3, 8)[:, None] * rng.uniform(0.95, 1, (8, 32))
    (ring_a, ring_b), (a, b) = SPAN_1.ring_pairs, SPAN_1.crystals
    pairs, fans, truths = RingPairs(layout, rings_are_known=False), [], []
    for hot_side in (1.0, 1.5):
        rates = singles * np.where(np.arange(32) < 8, hot_side, 1)
        truths.append(summed_into(layout, 2 * rates[ring_a][:, a] * rates[ring_b][:, b]))
        delays = rng.poisson(truths[-1]).T.ravel()
        fans.append(
            pairs.fan_sums(Bins(np.flatnonzero(delays).astype(np.uint32), delays[delays > 0].astype(np.float32)))
        )
    randoms = BinRandoms(pairs, fans)
    smooth = randoms.at(1, *all_bins(layout)).reshape(truths[1].shape)
    assert smooth.sum() == pytest.approx(delays.sum(), rel=1e-3)
    assert np.linalg.norm(smooth - truths[1]) < 0.35 * np.linalg.norm(delays - truths[1].T.ravel())
    np.testing.assert_allclose(randoms.per_line(1), smooth.sum(0), rtol=1e-4)
    np.testing.assert_allclose(randoms.per_plane(1), smooth.sum(1), rtol=1e-4)


def test_the_sensitivity_is_kept_but_never_stale(tmp_path, monkeypatch):
    monkeypatch.setenv("PGDK_CACHE", str(tmp_path))
    made, compute = [], bin_scan._back_project_factors
    monkeypatch.setattr(bin_scan, "_back_project_factors", lambda *a: made.append(1) or compute(*a))
    stored = RNG.uniform(1, 2, (SPAN_3.n_planes, SPAN_3.n_lines))

    def sensitivity(grid=GRID):
        norm = Norm.of(BinTable.of(SPAN_3, stored, "n"), divides=False, counts_pairs=True)
        return bin_scan.sensitivity(BlockProjector(SPAN_3, grid), Corrections(SPAN_3, norm, None, is_normalised=False))

    expected = pb.LineProjector(*SPAN_3.end_points(*all_bins(SPAN_3)), GRID).adjoint(1 / stored.ravel())
    np.testing.assert_allclose([sensitivity(), sensitivity()], [expected] * 2, rtol=1e-3, atol=1e-3)
    assert len(made) == 1
    next(tmp_path.glob("*.npz")).write_bytes(b"damaged")
    sensitivity()
    stored[20, 20] = 9
    sensitivity()
    sensitivity(GRID.resized(voxel_size=1.5))
    assert len(made) == 4
