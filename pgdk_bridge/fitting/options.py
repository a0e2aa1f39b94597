"""The options of `pgdk fit` that all models share."""

from pathlib import Path

from pydantic import Field

from ..core.options import Options, option


class FitSource(Options):
    """The image or the table at `path`, and how to read it."""

    path: Path
    blood_units: str | None = option("The unit of a blood file that states none, such as kBq/mL.")
    blood_decay_corrected: bool | None = Field(
        None,
        description="Whether a blood file is corrected for decay to time 0. Default: as it says, or else it is.",
        json_schema_extra={"flag": "--blood-decay-corrected/--blood-not-decay-corrected"},
    )
    without_attenuation: bool = Field(
        False, description="Compare blood samples with an image that is not corrected for attenuation."
    )
    mask: Path | None = option("The voxels to fit. Default: the atlas, or else all with activity.")
    atlas: Path | None = option("A NIfTI or .mgz of labels, for the table of regions and to name the input.")
    atlas_transform: str | None = option(
        "Moves the atlas and the masks onto the image: as the guide was, not at all, or as --guide-transform does. "
        "Default: what lies on the guide's grid follows the guide.",
        "guide|none|X,Y,Z|FILE",
    )
    frames: str | None = option("Frame timing: count x seconds (12x10,3x20), or a timing file.", "SPEC|FILE")
    time_unit: str | None = option("The unit of time in a table that states none.", "s|min")
    until: float | None = option("Fit only the frames that end by this time, in seconds from the injection.", "S")
    skip_frames: str | None = option("Frames to leave out, counted from 0, as in 3,7-9.", "LIST")
    series: str | None = option("Which of several DICOM series: its number, or part of its description.")
    units: str | None = option("The unit of activity where INPUT states none, such as Bq/mL.")
    decay_corrected: bool | None = Field(
        None,
        description="Needed where INPUT does not say, as in most tables.",
        json_schema_extra={"flag": "--decay-corrected/--not-decay-corrected"},
    )
    half_life: float | None = option("In seconds. Default: from INPUT's half-life or nuclide.", "S", gt=0)
    injection_time: str | None = option(
        "Seconds on the frames' clock (or as -74h), a time of day, or a date and time. Default: INPUT's.", "TIME"
    )
    weights: str = Field(
        "duration", description="Frame weights: duration (default), uniform, counts, or a column of the table."
    )
