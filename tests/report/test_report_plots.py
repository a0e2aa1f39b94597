import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse

import pgdk_bridge as pb
from pgdk_bridge.report import plots


def pictures(figure):
    return [image for axes in figure.axes for image in axes.images]


def test_compare_draws_the_frame_with_y_up_on_one_scale():
    image = np.random.default_rng(0).random((6, 9, 3)) + 1
    first, second = pictures(plots.compare({"a": image, "b": 2 * image}, show=-1))
    assert np.allclose(first.get_array(), image[..., 2].T) and first.origin == "lower"
    assert np.allclose(second.get_array(), 2 * image[..., 2].T)
    assert first.get_clim() == second.get_clim()


def test_compare_shows_a_volume_in_three_planes_with_true_proportions(volume):
    drawn = pictures(plots.compare(volume, show=0))
    assert [picture.axes.get_aspect() for picture in drawn] == [1, 1, 2, 2, 2, 2]
    assert [picture.get_array().max() for picture in drawn[1::2]] == [5, 5, 5]


def test_curves_are_the_means_of_the_regions(good, phantom):
    heart = phantom.organs["heart"]
    before, after = plots.curves(good, regions={"heart": heart}).axes[0].lines
    assert np.allclose(before.get_xydata().T, [phantom.frames.mid, good.osem[heart].mean((0, 1))], rtol=1e-5)
    assert np.allclose(after.get_ydata(), good.image[heart].mean((0, 1)), rtol=1e-5)


def test_the_default_regions_tell_fast_tissue_from_slow(phantom):
    figure = plots.curves({"truth": phantom.activity}, frames=phantom.frames)
    peaks = [phantom.frames.mid[axes.lines[0].get_ydata().argmax()] for axes in figure.axes]
    assert min(peaks) < 60 and max(peaks) > 180  # the heart, and the brain


def test_counts_and_their_rate(good, scan):
    per_frame, rate = plots.counts(good).axes
    assert np.array_equal(per_frame.patches[0].get_data().values, scan.counts.sum((0, 1)))
    assert np.allclose(rate.lines[0].get_ydata(), scan.counts.sum((0, 1)) / scan.frames.duration)


def test_mask_is_outlined_and_the_lost_body_is_red():
    inside = np.zeros((8, 10), bool)
    inside[1:4, 2:7] = True
    (axes,) = plots.mask(np.ones((8, 10, 3)), inside=inside).axes
    corners = axes.lines[0].get_xydata()
    assert [*np.nanmin(corners, 0), *np.nanmax(corners, 0)] == [0.5, 1.5, 3.5, 6.5]
    assert np.array_equal(axes.images[1].get_array()[..., 3] > 0, ~inside.T)


def test_attention_is_the_row_and_not_the_column():
    matrix = np.eye(20)
    matrix[7, [7, 13]] = 0.8, 0.2
    axes = plots.attention(pb.Kernel(scipy.sparse.csr_array(matrix), (4, 5)), voxels=[(1, 2)]).axes[0]
    assert np.allclose(axes.images[1].get_array().filled(0).T.ravel(), matrix[7] / 0.8)
    assert axes.lines[0].get_xydata().tolist() == [[1, 2]]


def test_names_are_not_formulas(phantom):
    name = r"$\nonsense{$"
    images = {name: phantom.activity}
    for figure in (
        plots.compare(images, show=3),
        plots.curves(images, regions={name: phantom.organs["heart"]}, frames=phantom.frames),
    ):
        assert figure._repr_png_().startswith(b"\x89PNG") and figure.axes[0].get_title() == name


def test_refusals(good, phantom):
    for call, cause in [
        (lambda: plots.compare(phantom.activity), "title: image"),
        (lambda: plots.compare(good, show=33), "from 0 to 32"),
        (lambda: plots.compare({"a": np.ones((3, 3)), "b": np.ones((3, 4))}), "share one shape"),
        (lambda: plots.curves({"a": phantom.activity}), "timing"),
        (lambda: plots.curves(good, regions={"r": np.ones((5, 5))}), "region 'r' must have the image's shape"),
        (lambda: plots.counts([1, 2], frames=phantom.frames), "each of 33 frames"),
        (lambda: plots.mask(replace(good, kernel=None)), "no mask"),
        (lambda: plots.attention(good.kernel), "voxels="),
        (lambda: plots.attention(good, voxels=[(99, 0)]), "not in an image"),
    ]:
        with pytest.raises(pb.InputError, match=cause):
            call()


def test_plots_leave_pyplot_alone():
    code = "import sys, pgdk_bridge.report.plots, pgdk_bridge.report.page; print('matplotlib.pyplot' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "False\n"
