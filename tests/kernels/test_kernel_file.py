import json

import numpy as np
import pytest
import scipy.sparse
from small_scans import two_tissues, with_noise

import pgdk_bridge as pb

# A kernel file of format 1, key by key. Every later release must read it.
VERSION_1 = {
    "format": b"csr",
    "shape": (4, 4),
    "data": np.float32([1, 0.25, 0.75, 1, 1]),
    "indices": np.int32([0, 1, 2, 2, 3]),
    "indptr": np.int32([0, 1, 3, 4, 5]),
    "format_version": 1,
    "image_shape": (2, 2),
    "affine": np.diag([2.0, 2, 3, 1]),
    "settings": json.dumps({"method": "pgdk"}),
}


def test_a_saved_kernel_comes_back_whole_and_scipy_opens_it(tmp_path):
    K = pb.itepgd_kernel(with_noise(two_tissues((9, 10, 11))), rounds=2, window=5)
    K.affine = np.diag([2.0, 2, 3, 1])
    K.save(tmp_path / "k.npz")
    again = pb.Kernel.load(tmp_path / "k.npz")
    assert (again.in_shape, again.settings, again.affine.tolist()) == ((9, 10, 11), K.settings, K.affine.tolist())
    assert (
        (again.to_scipy() != K.to_scipy()).nnz == (scipy.sparse.load_npz(tmp_path / "k.npz") != K.to_scipy()).nnz == 0
    )
    with pytest.raises(pb.InputError, match="exists"):
        K.save(tmp_path / "k.npz")


def test_format_1(tmp_path):
    np.savez(tmp_path / "k.npz", **VERSION_1)
    K = pb.Kernel.load(tmp_path / "k.npz")
    assert K(np.float32([[1, 2], [6, 7]])).tolist() == [[1, 5], [6, 7]]
    assert K.adjoint(np.float32([[0, 4], [0, 0]])).tolist() == [[0, 1], [3, 0]]
    assert K.attention((0, 1)).tolist() == [[0, 0.25], [0.75, 0]]
    assert (K.settings, K.affine[2, 2]) == ({"method": "pgdk"}, 3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 2}, "upgrade"),
        ({"indices": np.int32([0, 1, 2, 2, 99])}, "damaged"),
        ({"image_shape": (3, 2)}, "shape"),
        ({"data": np.float32([1, np.nan, 0.75, 1, 1])}, "NaN"),
        ({"settings": np.array([print], object)}, "Python objects"),
    ],
)
def test_a_bad_file_is_named(tmp_path, change, message):
    np.savez(tmp_path / "k.npz", **VERSION_1 | change)
    with pytest.raises(pb.InputError, match=rf"k\.npz: .*{message}"):
        pb.Kernel.load(tmp_path / "k.npz")
