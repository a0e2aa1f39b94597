"""Formats that cannot be read here, each with its name and the way in."""

from dataclasses import dataclass
from pathlib import Path

from ..core.errors import InputError
from ..io.first_bytes import first_bytes

_HEAD_BYTES = 1024
_FILES_LOOKED_AT = 50
_WITH_TIMING = "and give the timing with --frames or in a JSON sidecar"
_BY_ITK = f"convert it to NIfTI with 3D Slicer, ITK-SNAP or SimpleITK, {_WITH_TIMING}"
_FROM_CONSOLE = "reconstruct it with the vendor's software, and export the images as DICOM"
_UNPACK = "unpack it, and give the folder or the file that was in it"
_WORKBOOKS = (".xlsx", ".xlsm", ".ods", ".docx")


@dataclass(frozen=True)
class _Format:
    name: str
    way_in: str
    suffixes: tuple[str, ...] = ()
    marks: tuple[bytes, ...] = ()


_FORMATS = (
    _Format("a MINC image", f"convert it to NIfTI with `mnc2nii`, {_WITH_TIMING}", (".mnc", ".mnc.gz", ".mnc2")),
    _Format("an NRRD image", _BY_ITK, (".nrrd", ".nhdr"), (b"NRRD000",)),
    _Format("a MetaImage (MHA or MHD)", _BY_ITK, (".mha", ".mhd"), (b"ObjectType = Image", b"NDims = ")),
    _Format(
        "a Philips PAR/REC image",
        f"convert it to NIfTI with `dcm2niix` or `parrec2nii`, {_WITH_TIMING}",
        (".par", ".rec"),
        (b"# === DATA DESCRIPTION FILE",),
    ),
    _Format("a FreeSurfer MGH image", f"convert it to NIfTI with `mri_convert`, {_WITH_TIMING}", (".mgz", ".mgh")),
    _Format(
        "an AFNI image", f"convert it to NIfTI with `3dAFNItoNIFTI`, {_WITH_TIMING}", (".head", ".brik", ".brik.gz")
    ),
    _Format("an AMIDE study", "export it from AMIDE as DICOM or NIfTI", (".xif",)),
    _Format("a 4dfp image", f"convert it to NIfTI with `nifti_4dfp -n`, {_WITH_TIMING}", (".4dfp.ifh", ".4dfp.img")),
    _Format(
        "a picture or a TIFF stack",
        "export the scan as DICOM or NIfTI, which keep its activity and its voxel size",
        (".tif", ".tiff", ".png", ".jpg", ".jpeg"),
    ),
    _Format("a MATLAB file", f"save the frames with MATLAB's `niftiwrite`, {_WITH_TIMING}", (".mat",), (b"MATLAB 5",)),
    _Format("a NumPy array", f"save the frames as NIfTI with nibabel, {_WITH_TIMING}", (".npy",), (b"\x93NUMPY",)),
    _Format("Siemens raw data", _FROM_CONSOLE, (".l64",)),
    _Format("GE raw data", _FROM_CONSOLE, (".blf", ".rdf")),
    _Format("a ROOT file of simulated events", "histogram it with STIR or CASToR", (".root",), (b"root\0",)),
    _Format("CASToR raw data", "reconstruct it with CASToR, whose Interfile images can be read", (".cdh", ".cdf")),
    _Format("a RAR or 7-Zip archive", _UNPACK, (".rar", ".7z"), (b"Rar!\x1a", b"7z\xbc\xaf")),
    _Format("a tar archive", _UNPACK, (".tar", ".tgz", ".tar.gz", ".tar.bz2", ".tar.xz")),
    _Format("a zip archive", _UNPACK, (".zip",), (b"PK\x03\x04",)),
    _Format("a disk image", _UNPACK, (".iso",)),
    _Format(
        "an HDF5 file, such as MINC 2 or GE's raw data",
        f"convert an image to NIfTI, {_WITH_TIMING}. If it is raw data, {_FROM_CONSOLE}",
        (".h5", ".hdf5"),
        (b"\x89HDF",),
    ),
    _Format("a MINC or netCDF file", f"convert it to NIfTI with `mnc2nii`, {_WITH_TIMING}", (), (b"CDF\x01",)),
)
_PETSIRD_HDF5 = _Format(
    "PETSIRD in its HDF5 form",
    "have it written in PETSIRD's binary form, or copy it to that with the HDF5 reader of PETSIRD's C++ library",
)
_HDF5_ROOT_BYTES = 16_384  # the names of the top groups lie near the start
_ECAT_6 = _Format("an ECAT 6 file", "convert it to ECAT 7 with `medcon -c ecat7 -qc -n -f FILE`")


def refuse_known_format(path: Path) -> None:
    """Raise an InputError that names the format and the way in, if this file or folder is of one that we know of."""
    if path.is_dir():
        files = [file for file in sorted(path.iterdir())[:_FILES_LOOKED_AT] if not file.name.startswith(".")]
        formats = list(map(_format_of, files))
        if formats and (first := formats[0]) and formats.count(first) == len(formats):
            raise InputError(f"{path}: each file here is {first.name}, which cannot be read; {first.way_in}")
    elif known := _format_of(path):
        raise InputError(f"{path}: this is {known.name}, which cannot be read; {known.way_in}")


def is_ecat_6(path: Path) -> bool:
    """Whether this is an ECAT 6 file. It has no mark, but its second block is a directory with room for 31 entries."""
    head = first_bytes(path, _HEAD_BYTES)
    if len(head) < _HEAD_BYTES or head.startswith(b"MATRIX"):
        return False
    free, next_block, _, used = (int.from_bytes(head[at : at + 4], "little") for at in range(512, 528, 4))
    first_matrix_block = int.from_bytes(head[532:536], "little")
    return free + used == 31 and used > 0 and next_block >= 2 and first_matrix_block == 3


def _format_of(path: Path) -> _Format | None:
    name = path.name.lower()
    if not path.is_file() or name.endswith(_WORKBOOKS):
        return None
    head = first_bytes(path, _HEAD_BYTES)
    if head.startswith(b"\x89HDF") and ("petsird" in name or b"PETSIRD\0" in first_bytes(path, _HDF5_ROOT_BYTES)):
        return _PETSIRD_HDF5
    by_name = (known for known in _FORMATS if name.endswith(known.suffixes))
    by_content = (known for known in _FORMATS if head.startswith(known.marks))
    if known := next(by_name, None) or next(by_content, None):
        return known
    if head.startswith(b"\x1f\x8b"):
        return _compressed(path)
    return _ECAT_6 if is_ecat_6(path) else None


def _compressed(path: Path) -> _Format | None:
    head = first_bytes(path, _HEAD_BYTES, unzip=True)
    if not head:
        return None
    if head.startswith(b"MATRIX7"):
        return _Format("a compressed ECAT 7 file", "unpack it with `gunzip`")
    if head[128:132] == b"DICM":
        return _Format("a compressed DICOM file", "unpack the series with `gunzip`, and give its folder")
    return _Format("a compressed file", "unpack it with `gunzip`")
