"""A method is one module, which another package can install."""

import nibabel as nib
import numpy as np
import pytest
import scipy.sparse
import yaml
from small_scans import archive, write_archive

import pgdk_bridge as pb
from pgdk_bridge.io.stored.archive import scan_from_arrays

TOY_METHOD = """
    import scipy.sparse

    import pgdk_bridge as pb
    from pgdk_bridge.core.options import option
    from pgdk_bridge.recon.methods.contract import MethodOptions

    TITLE = "Next voxel"


    class Options(MethodOptions):
        borrowed: float | None = option("The weight on the next voxel.", "SHARE", ge=0, le=1)

        def defaults(self, conditions):
            return {"borrowed": 0.5}


    def build_kernel(job):
        own = scipy.sparse.eye_array(job.mask.size)
        following = scipy.sparse.eye_array(job.mask.size, k=1)
        return pb.Kernel((1 - job.options.borrowed) * own + job.options.borrowed * following, job.mask.shape)
"""


@pytest.mark.filterwarnings("ignore:the result disagrees")  # this kernel shifts the image
def test_a_method_from_another_package_runs_from_the_command_line(install_part, pgdk, tmp_path):
    install_part("pgdk_bridge.methods", "toy", TOY_METHOD)
    scan = write_archive(tmp_path / "scan.npz")
    assert "The weight on the next voxel" in pgdk("reconstruct", "--help").out
    done = pgdk("reconstruct", scan, "--method", "toy", "--borrowed", 0.25, "--iterations", 2, "-o", tmp_path / "out")
    assert done.code == 0, done.err
    by_hand = pb.Kernel(scipy.sparse.diags_array([0.75, 0.25], offsets=[0, 1], shape=(576, 576)), (24, 24, 1))
    expected = pb.reconstruct(pb.load(scan), kernel=by_hand, iterations=2).image
    np.testing.assert_array_equal(nib.load(tmp_path / "out/pet.nii.gz").get_fdata(), expected)
    assert "Next voxel" in (tmp_path / "out/report.html").read_text("utf-8")
    assert yaml.safe_load((tmp_path / "out/run.yaml").read_text("utf-8"))["borrowed"] == 0.25
    assert pgdk("reconstruct", tmp_path / "out/run.yaml", "-o", tmp_path / "again").code == 0
    np.testing.assert_array_equal(nib.load(tmp_path / "again/pet.nii.gz").get_fdata(), expected)
    assert (
        "borrowed is '2.0'" in pgdk("reconstruct", scan, "--method", "toy", "--borrowed", 2, "-o", tmp_path / "x").err
    )


def test_a_broken_method_is_named_and_stops_no_other(install_part):
    install_part("pgdk_bridge.methods", "broken", "TITLE = 'Half a method'")
    scan = scan_from_arrays(archive())
    with pytest.warns(pb.InputWarning, match="'broken' .* lacks Options, build_kernel"):
        assert pb.reconstruct(scan, method="osem", iterations=1).image.any()
        with pytest.raises(pb.InputError, match="lacks Options"):
            pb.reconstruct(scan, method="broken")


def test_an_unknown_method_is_refused_with_the_known_ones():
    with pytest.raises(pb.InputError, match=r"method is 'mlem', but it must be one of .*'itepgdk'"):
        pb.reconstruct(scan_from_arrays(archive()), method="mlem")


def test_a_kernel_with_negative_weights_is_refused():
    sharpening = scipy.sparse.diags_array([1.2, -0.2], offsets=[0, 1], shape=(576, 576))
    with pytest.raises(pb.InputError, match="negative"):
        pb.reconstruct(scan_from_arrays(archive()), kernel=pb.Kernel(sharpening, (24, 24, 1)))
