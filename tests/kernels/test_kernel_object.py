"""A kernel owns its matrix, saves any plain settings, and knows whether EM can use it."""

import numpy as np
import pytest
import scipy.sparse
from small_scans import two_tissues, with_noise

import pgdk_bridge as pb

WEIGHTS = np.float32([[1, 0, 0, 0], [0, 0.25, 0.75, 0], [0, 0, 1, 0], [0.5, 0, 0, 0.5]])
IMAGE = np.float32([[1, 2], [6, 7]])


@pytest.mark.parametrize("kind", [scipy.sparse.csr_array, scipy.sparse.csr_matrix, scipy.sparse.csc_array])
def test_a_later_change_to_the_callers_arrays_leaves_the_kernel_alone(kind):
    matrix = kind(WEIGHTS)
    affine = np.eye(4)
    K = pb.Kernel(matrix, (2, 2), affine=affine)
    K.adjoint(IMAGE)  # stores the transpose
    matrix.data *= 3
    matrix.indices[:] = 0
    affine[0, 0] = 5
    K.to_scipy().data[:] = 0
    np.testing.assert_array_equal(K(IMAGE).ravel(), WEIGHTS @ IMAGE.ravel())
    np.testing.assert_array_equal(K.adjoint(IMAGE).ravel(), WEIGHTS.T @ IMAGE.ravel())
    assert K.affine[0, 0] == 1


def test_numpy_values_in_the_settings_are_saved(tmp_path):
    settings = {
        "neighbours": np.int64(48),
        "sigma": np.float32(0.5),
        "refine": np.True_,
        "frames": np.arange(4).reshape(2, 2),
        "nested": {"sizes": (np.uint8(3), 4)},
    }
    pb.Kernel(WEIGHTS, (2, 2), settings=settings).save(tmp_path / "k.npz")
    expected = {"neighbours": 48, "sigma": 0.5, "refine": True, "frames": [[0, 1], [2, 3]], "nested": {"sizes": [3, 4]}}
    assert pb.Kernel.load(tmp_path / "k.npz").settings == expected


@pytest.mark.parametrize("value", [print, np.complex64(1j), [{1, 2}]])
def test_a_setting_that_cannot_be_saved_is_named(tmp_path, value):
    K = pb.Kernel(WEIGHTS, (2, 2), settings={"seed": 1, "odd": value})
    with pytest.raises(pb.InputError, match="setting 'odd' cannot be saved"):
        K.save(tmp_path / "k.npz")
    assert not list(tmp_path.iterdir())


def test_negative_weights_make_an_operator_but_no_kernel_for_em():
    pb.Kernel(WEIGHTS, (2, 2)).check_for_em()
    weights = WEIGHTS.copy()
    weights[1] = 0  # an empty row before the first faulty one
    weights[2, 0] = weights[3, 1] = -0.5
    K = pb.Kernel(weights, (2, 2))
    np.testing.assert_array_equal(K(IMAGE).ravel(), weights @ IMAGE.ravel())
    with pytest.raises(pb.InputError, match=r"2 negative weight.*voxel \(1, 0\)"):
        K.check_for_em()


def test_a_given_value_wins_over_the_preset():
    frames = with_noise(two_tissues((16, 16)))

    def built(**keywords):
        return pb.itepgd_kernel(frames, rounds=1, **keywords)(frames)

    np.testing.assert_array_equal(built(preset="paper"), built(mask="otsu", refine=False))
    np.testing.assert_array_equal(built(preset="paper", mask="robust", refine=True), built())
    assert not np.array_equal(built(preset="paper"), built())
    with pytest.raises(pb.InputError, match="preset must be"):
        built(preset="papers")
