import numpy as np
import pytest
import scipy.sparse
from conformance import assert_close, lopsided_kernel, random, run_examples
from scipy.io import loadmat

import pgdk_bridge as pb


@pytest.mark.parametrize("shape", [(5, 4), (5, 4, 3), (5, 1, 3)])
def test_the_matrix_acts_on_column_major_images(shape, tmp_path):
    K, x = lopsided_kernel(shape), random(shape)
    K.to_matlab(tmp_path / "kernel.mat")
    file = loadmat(tmp_path / "kernel.mat")
    assert scipy.sparse.issparse(file["K"]) and file["K"].dtype == np.float64
    assert file["image_size"].tolist() == [list(shape)]
    assert_close((file["K"] @ x.ravel("F")).reshape(shape, order="F"), K(x))
    assert_close((file["K"].T @ x.ravel("F")).reshape(shape, order="F"), K.adjoint(x))


def test_an_existing_file_is_kept(tmp_path):
    (path := tmp_path / "kernel.mat").write_text("mine")
    with pytest.raises(pb.InputError, match="exists"):
        lopsided_kernel((5, 4)).to_matlab(path)
    assert path.read_text() == "mine"
    lopsided_kernel((5, 4)).to_matlab(path, overwrite=True)
    assert loadmat(path)["K"].shape == (20, 20)


def test_docs_examples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    K = run_examples("matlab.md")["K"]
    x = loadmat("frames.mat")["frames"][:, :, 0]
    assert_close((loadmat("kernel.mat")["K"] @ x.ravel("F")).reshape(x.shape, order="F"), K(x))
