"""One `load` for every file that a reader claims."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from ..core.errors import InputError, noting_warnings
from ..core.files import PathName
from ..io.image import DynamicImage, is_nifti
from ..io.images.series import read_series
from ..scans.scan import Scan
from .contract import Content
from .other_formats import refuse_known_format
from .registry import content_of, find_reader, parse_options, reader_for


def load(path: PathName | Sequence[PathName], **options: Any) -> Any:
    """Read raw data as a scan for `reconstruct`, or an image with its timing.

    The file decides which reader is used, and so which options apply. Each option is also a flag of
    `pgdk reconstruct`, and None is the same as leaving it out. A reader from another package brings its own.

    Parameters
    ----------
    path : str, Path or list of them
        A scan archive (.npz); a NIfTI, DICOM, ECAT 7, Analyze or Interfile image; PETSIRD; or an Inveon file or mMR
        list mode, which may also be named by its header. DICOM is a folder, or one file of the series. A list of
        images, or a folder of NIfTI files, is joined into one image: each file is a frame, or a run of an interrupted
        scan.
    frames : str, Path or Frames, optional
        For raw data: a spec in seconds such as "12x10,3x20", or a timing file. List mode is cut into these frames,
        and stored frames are joined into them. Default: the stored frames, or one frame of all list mode.
    shape : (int, int, int), optional
        For raw data: the voxels of the image along x, y and z. Default: enough to cover the input's field of view.
    voxel_size : float or (float, float, float), optional
        For raw data: the size of a voxel in mm. One number gives cubes. Default: the input's.

    Other Parameters
    ----------------
    series : str or int, optional
        DICOM: which of several PET series to read, by its number or by part of its description. Numbers with commas
        between them, as in "10,11", are joined.
    ecat_calibration : bool, optional
        ECAT 7: whether to apply the file's calibration factor. Default: where the file shows that it is due.
    norm : str or Path, optional
        Inveon and mMR: the normalisation file (.nrm, .n). Default: all crystals are equally efficient.
    attenuation : str or Path, optional
        Raw data: a CT image or mu map in any image format, or an Inveon's attenuation factors (.atn).
    attenuation_transform : array_like, str or Path, optional
        Raw data: moves that image onto the PET. It is x, y and z in mm, optionally followed by three angles in degrees,
        or a rigid matrix of shape (4, 4), or a file with that matrix.
    scatter : {"estimate", "none"}, str or Path, optional
        Raw data: "estimate" simulates the scatter from the mu map, and is the default if there is one. Or "none", or an
        Inveon's scatter sinogram (.scn).
    energy_window : (float, float), optional
        For that estimate: the lower and upper threshold of the scan, in keV. Default: the file's.
    energy_resolution : float, optional
        For that estimate: the FWHM at 511 keV as a share of 511 keV, such as 0.15. Default: the scanner's.
    randoms : bool, default True
        Raw data: whether to model randoms from the delays.
    dead_time : "none", str or Path, optional
        Raw data: a table of times and dead-time factors, or "none". Default: from the file's singles or factors.
    decay_to : float, default 0
        Raw data: the time to which decay is corrected, in seconds after the start of the scan.
    half_life : float, optional
        Raw data, and images that are joined: the isotope's half-life in seconds. Default: the header's, or else that
        of its nuclide.
    calibration : str, Path or float, optional
        Raw data: the file from `pgdk calibrate`, or its factor. With it, images are in Bq/mL.
    rebin : {"ssrb"}, optional
        Inveon: single-slice rebinning, which is faster. Default: fully 3D.
    ring_difference : int, optional
        Inveon and mMR: the largest ring difference to use. Default: all.
    span : {11, 1}, default 11
        mMR: the number of ring differences that a plane of the sinogram sums.
    tof : bool, optional
        PETSIRD: whether to use the time of flight. Default: yes, if the file has it.
    energy_range : (float, float), optional
        PETSIRD: use only the energy bins that lie within these keV. Default: all.
    crop : bool, optional
        Raw data: whether to cut the image to the activity in x and y. Default: yes, unless `shape` is given.
    assume : str or dict, optional
        Raw data and Inveon images: changes what is assumed about the files, as in "flip=x,bone_slope=0.5".

    Returns
    -------
    Scan, DynamicImage or SinogramFile
        Raw data give a scan. An image has `data` of shape (x, y, z, n_frames), `affine` of shape
        (4, 4) in mm, `frames` (None without timing) and the PET-BIDS `sidecar`. An Inveon normalisation, attenuation
        or scatter file gives an object with `layout` and `read(frame)`.

    Raises
    ------
    InputError
        If no reader claims the file, the file is damaged, or an option does not apply to it.

    Examples
    --------
    >>> scan = load("mouse.lst", frames="12x10,3x20", norm="scanner.nrm")  # doctest: +SKIP
    """
    if not isinstance(path, str | PathLike):
        return load_image([Path(each) for each in path], **options)
    path = Path(path)
    if is_nifti_folder(path):
        return load_image([path], **options)
    reader = reader_for(path)
    chosen = parse_options(reader, path, options)
    with noting_warnings() as noted:
        loaded = reader.load(path, chosen)
    if isinstance(loaded, Scan):
        loaded.source = (path.absolute(), chosen.given())
        loaded.warnings = tuple(noted)
    return loaded


def is_readable(path: PathName) -> bool:
    """Whether any reader claims the file or folder. Loading it may still fail."""
    return find_reader(Path(path)) is not None


def is_nifti_folder(path: Path) -> bool:
    """Whether this is a folder of NIfTI files that no reader claims as a whole."""
    return path.is_dir() and any(map(is_nifti, path.iterdir())) and not is_readable(path)


def load_image(paths: Sequence[Path], **options: Any) -> DynamicImage:
    """One image from a file or folder, or from one file per frame or run, as `load` reads it. Raw data are refused."""

    def read(path: Path) -> DynamicImage:
        if content_of(path) not in (Content.RAW_DATA, Content.CORRECTION):
            loaded = load(path, **options)
            if isinstance(loaded, DynamicImage):
                return loaded
        raise InputError(f"{path}: this is not an image; `pgdk reconstruct` takes raw data")

    if not paths:
        raise InputError("the list of images is empty")
    reader: Any = find_reader(paths[0]) if len(paths) > 1 else None
    if hasattr(reader, "load_together") and not any(path.is_dir() for path in paths):
        return reader.load_together(paths, parse_options(reader, paths[0], options))
    if len(paths) == 1 and not is_nifti_folder(paths[0]):
        if paths[0].is_dir() and not is_readable(paths[0]):
            refuse_known_format(paths[0])
            raise InputError(f"{paths[0]}: this folder holds no NIfTI file, and nothing else that can be read")
        return read(paths[0])
    half_life = options.pop("half_life", None)  # it serves the joining, and no reader of images takes it
    return read_series(paths, read, half_life=half_life)
