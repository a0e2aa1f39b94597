"""The kernel matrix, and its files."""

import json
from collections.abc import Mapping
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from ..core.checks import checked_shape
from ..core.errors import InputError
from ..core.files import PathName, about, check_output, read_npz, staged, write_npz
from ..core.grid import checked_affine
from ..operators.sparse import SparseMatrix

FORMAT_VERSION = 1
_KEYS = ("format", "shape", "data", "indices", "indptr", "image_shape")


class Kernel(SparseMatrix):
    """The matrix K of x = K alpha, as an operator on images of `shape`.

    Row j holds the weights with which voxel j draws on its neighbours. Voxels are numbered in C order. K is not
    symmetric, and `adjoint` is its true transpose. `settings` say how it was built.
    """

    def __init__(
        self, matrix: Any, shape: Any, *, affine: Any = None, settings: Mapping[str, Any] | None = None
    ) -> None:
        shape = checked_shape("the kernel's image shape", shape)
        super().__init__(matrix, shape, shape)
        self.affine = None if affine is None else checked_affine(affine)
        self.settings = dict(settings or {})

    @property
    def mask(self) -> np.ndarray:
        """The voxels that draw on others. The rest pass through unchanged."""
        matrix = self._matrix
        return ((np.diff(matrix.indptr) > 1) | (matrix.diagonal() != 1)).reshape(self.in_shape)

    def to_scipy(self) -> scipy.sparse.csr_array:
        """A copy of the full matrix."""
        return self._matrix.copy()

    def attention(self, voxel: Any) -> np.ndarray:
        """The row of `voxel`, a tuple of indices or a number in C order, as an image."""
        return self._matrix[[self._number(voxel)]].toarray().reshape(self.in_shape)

    def _number(self, voxel: Any) -> int:
        index, shape = np.atleast_1d(voxel), self.in_shape
        if np.ndim(voxel) == 0:
            shape = (prod(shape),)
        elif len(index) < len(shape):
            shape = tuple(n for n in shape if n != 1)
        else:
            shape += (1,) * (len(index) - len(shape))
        if index.dtype.kind not in "iu" or index.shape != (len(shape),) or (index < 0).any() or (index >= shape).any():
            raise InputError(f"voxel {voxel} is not in an image of shape {self.in_shape}")
        return int(np.ravel_multi_index(tuple(index), shape))

    def save(self, path: PathName, *, overwrite: bool = False) -> None:
        """Write an .npz file, which `scipy.sparse.load_npz` also opens."""
        matrix = self._matrix
        arrays = {
            "format": b"csr",
            "shape": matrix.shape,
            "data": matrix.data,
            "indices": matrix.indices,
            "indptr": matrix.indptr,
            "format_version": FORMAT_VERSION,
            "image_shape": self.in_shape,
            "settings": json.dumps(self.settings),
        }
        if self.affine is not None:
            arrays["affine"] = self.affine
        write_npz(path, arrays, overwrite=overwrite, compress=False)

    @classmethod
    def load(cls, path: PathName) -> "Kernel":
        arrays = read_npz(path, newest_version=FORMAT_VERSION)
        with about(path):
            if missing := [key for key in _KEYS if key not in arrays]:
                raise InputError(f"not a kernel file: it lacks {', '.join(missing)}")
            try:
                if arrays["format"].item() not in (b"csr", "csr"):
                    raise ValueError("the matrix is not in CSR format")
                parts = arrays["data"], arrays["indices"], arrays["indptr"]
                matrix = scipy.sparse.csr_array(parts, tuple(arrays["shape"]))
                matrix.check_format()  # the compiled product checks no bounds
                settings = dict(json.loads(str(arrays.get("settings", "{}"))))
            except (ValueError, TypeError, RecursionError) as error:
                raise InputError(f"the kernel is damaged: {error}") from None
            return cls(matrix, arrays["image_shape"], affine=arrays.get("affine"), settings=settings)

    def to_matlab(self, path: PathName, *, overwrite: bool = False) -> None:
        """Write a .mat file with the sparse `K` and `image_size`, so that MATLAB's `K * x(:)` applies the kernel."""
        from scipy.io import savemat

        path = Path(path)
        check_output(path, overwrite=overwrite)
        if self._matrix.nnz * 12 >= 2**31:
            raise InputError(f"{path}: this .mat format holds 2 GB, too little for {self._matrix.nnz} weights")
        column_major = np.arange(prod(self.in_shape)).reshape(self.in_shape).ravel(order="F")
        matrix = scipy.sparse.csc_matrix(self._matrix[column_major][:, column_major], dtype=np.float64)
        matrix.sort_indices()
        with staged(path.parent) as stage, (stage / path.name).open("wb") as file:
            savemat(file, {"K": matrix, "image_size": np.array(self.in_shape, float)})
