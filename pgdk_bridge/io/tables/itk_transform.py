"""ITK's linear transforms, as ANTs, 3D Slicer, SimpleITK and PETPrep write them: text, MATLAB 4 or HDF5."""

import re
from functools import reduce
from pathlib import Path

import numpy as np
from nibabel.affines import from_matvec
from scipy.spatial.transform import Rotation

from ...core.errors import InputError
from ..first_bytes import first_bytes
from ..text import read_text

_Record = tuple[str, np.ndarray, np.ndarray]  # the class, its parameters, and its fixed parameters
_HDF5 = b"\x89HDF"
_MATLAB_4 = re.compile(rb".{20}\w+_(double|float)_\d_\d\0", re.DOTALL)
_OF_MATRIX = ("AffineTransform", "MatrixOffsetTransformBase", "Rigid3DTransform")


def is_itk_file(path: Path) -> bool:
    """Whether a file starts as one of ITK's three formats does."""
    head = first_bytes(path, 256)
    return bool(head.startswith(_HDF5) or _MATLAB_4.match(head) or b"Insight Transform" in head.replace(b"\0", b""))


def read_itk(path: Path) -> np.ndarray:
    """Matrices (n, 4, 4) in RAS mm that take a point of the fixed image to the moving one. A composite gives one."""
    try:
        records = _records(path)
        matrices = [_matrix(*record) for record in records if not record[0].startswith("CompositeTransform")]
    except InputError:
        raise
    except (OSError, KeyError, ValueError, IndexError, TypeError):
        raise InputError("this is not a whole ITK transform file") from None
    if not matrices:
        raise InputError("this ITK file holds no transform")
    # ITK applies the last member of a composite first.
    return np.array(matrices if len(matrices) == len(records) else [reduce(np.matmul, matrices)])


def _records(path: Path) -> list[_Record]:
    head = first_bytes(path, 256)
    if head.startswith(_HDF5):
        return _hdf5_records(path)
    if _MATLAB_4.match(head):
        from scipy.io import loadmat

        arrays = loadmat(path, appendmat=False)
        return [(name, values.ravel(), arrays["fixed"].ravel()) for name, values in arrays.items() if "_" in name[1:-2]]
    records = []
    for block in re.split(r"^Transform:", read_text(path), flags=re.MULTILINE)[1:]:
        fields = dict(re.findall(r"^(\w+):(.*)", block, re.MULTILINE))
        parameters, fixed = (np.array(fields.get(key, "").split(), float) for key in ("Parameters", "FixedParameters"))
        records.append((block.split()[0], parameters, fixed))
    return records


def _hdf5_records(path: Path) -> list[_Record]:
    import h5py

    records = []
    with h5py.File(path, "r") as file:
        for number in sorted(file["TransformGroup"], key=int):
            group = file["TransformGroup"][number]
            members = {name.replace("Tranform", "Transform"): it for name, it in group.items()}  # ITK 4's spelling
            # No linear transform has more values, and a displacement field has millions.
            parameters, fixed = (members.get(f"Transform{key}Parameters", [])[:16] for key in ("", "Fixed"))
            records.append((members["TransformType"][0].decode(), np.array(parameters), np.array(fixed)))
    return records


def _matrix(name: str, parameters: np.ndarray, fixed: np.ndarray) -> np.ndarray:
    """y = R (x - centre) + centre + t, in LPS."""
    from nitransforms.io.itk import ITKLinearTransform  # slow to import

    kind = re.sub(r"_(double|float)_3_3$", "", name)
    if kind in _OF_MATRIX:
        rotation = parameters[:-3].reshape(3, 3)
    elif kind == "Euler3DTransform":
        x, y, z = parameters[:-3]
        is_zyx = len(fixed) > 3 and fixed[3]
        rotation = Rotation.from_euler(*(("ZYX", [z, y, x]) if is_zyx else ("ZXY", [z, x, y]))).as_matrix()
    elif kind == "VersorRigid3DTransform":
        versor = parameters[:-3]
        rotation = Rotation.from_quat([*versor, np.sqrt(max(1 - versor @ versor, 0))]).as_matrix()
    elif kind == "TranslationTransform":
        rotation, fixed = np.eye(3), np.zeros(3)
    else:
        raise InputError(f"holds ITK's {name[:60]}, but only rigid 3D transforms are read: affine, Euler or versor")
    return ITKLinearTransform(from_matvec(rotation, parameters[-3:]), fixed[:3].reshape(3)).to_ras()
