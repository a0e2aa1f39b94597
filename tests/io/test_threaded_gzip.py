import zlib

import nibabel as nib
import numpy as np
import pytest

from pgdk_bridge.io.images.threaded_gzip import open_gzip


@pytest.mark.parametrize("sizes", [[], [5], [2**20], [7, 3 * 2**20 + 1, 0, 2**19], [2**20] * 20])
def test_the_pieces_form_one_gzip_member(tmp_path, sizes):
    parts = [(np.arange(size) % (251 - number)).astype(np.uint8).tobytes() for number, size in enumerate(sizes)]
    with open_gzip(tmp_path / "a.gz") as stream:
        for part in parts:
            stream.write(part)
    one_member = zlib.decompressobj(wbits=31)
    assert one_member.decompress((tmp_path / "a.gz").read_bytes()) == b"".join(parts)
    assert one_member.eof
    assert not one_member.unused_data


def test_nibabel_can_write_an_image_to_it(tmp_path):
    values = np.random.default_rng(0).random((64, 64, 20, 5), np.float32)
    with open_gzip(tmp_path / "a.nii.gz") as stream:
        nib.Nifti1Image(values, np.eye(4)).to_stream(stream)
    np.testing.assert_array_equal(nib.load(tmp_path / "a.nii.gz").get_fdata(), values)
