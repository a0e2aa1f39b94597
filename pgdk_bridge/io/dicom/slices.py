"""One record for each 2D image of a file, whether the file is classic or enhanced."""

from dataclasses import dataclass

from pydicom.dataset import Dataset

from ...core.clock import Moment
from ...core.errors import InputError
from .attributes import Attributes, group_items
from .pixels import Pixels

_MOST_MS = 1e12


@dataclass(frozen=True, slots=True)
class Slice:
    """Where and when a 2D image was taken, and how its stored values become activity.

    Attributes
    ----------
    pixels, number_in_file
        The stored values of the file, and which of its 2D images this is.
    position, orientation, spacing, thickness
        DICOM's geometry, in mm: the first pixel's centre, the directions of a row and of a column, and the distances
        between rows and between columns.
    slope, intercept, unit
        The value is slope * stored + intercept, in the unit as DICOM writes it.
    acquired, duration
        When the frame starts, and its length in seconds.
    reference_time
        FrameReferenceTime, in seconds. Vendors differ in which moment of the frame it marks.
    decay_factor, decay_correction, corrected_to
        The factor that was applied, DICOM's word for the correction, and the moment that an enhanced image states.
    image_index, time_index
        ImageIndex of a classic image and TemporalPositionIndex of an enhanced one. Both count from 1; 0 is missing.
    gate
        The delay after the trigger, in ms, if there is one.
    """

    pixels: Pixels
    number_in_file: int
    position: tuple[float, ...]
    orientation: tuple[float, ...]
    spacing: tuple[float, ...]
    thickness: float | None
    slope: float | None
    intercept: float
    unit: str
    acquired: Moment | None
    duration: float | None
    reference_time: float | None
    decay_factor: float | None
    decay_correction: str
    corrected_to: Moment | None
    image_index: int
    time_index: int
    gate: float | None


def frames_of_file(dataset: Dataset, pixels: Pixels) -> list[Attributes]:
    """The attributes of each 2D image in a file."""
    header = Attributes(dataset)
    per_frame = header.items("PerFrameFunctionalGroupsSequence")
    if not per_frame and pixels.count == 1:
        return [header]
    if len(per_frame) != pixels.count:
        raise InputError(f"it holds {pixels.count} 2D images, but gives the place and time of {len(per_frame)}")
    shared = [item for groups in header.items("SharedFunctionalGroupsSequence")[:1] for item in group_items(groups)]
    return [Attributes(*group_items(groups), *shared, dataset) for groups in per_frame]


def read_slice(frame: Attributes, pixels: Pixels, number_in_file: int) -> Slice:
    """The record of one 2D image."""
    slope, intercept, unit = _scaling(frame)
    duration = _seconds(frame, "FrameAcquisitionDuration") or _seconds(frame, "ActualFrameDuration")
    return Slice(
        pixels=pixels,
        number_in_file=number_in_file,
        position=_required(frame, "ImagePositionPatient", 3),
        orientation=_required(frame, "ImageOrientationPatient", 6),
        spacing=_required(frame, "PixelSpacing", 2),
        thickness=frame.if_readable("SliceThickness"),
        slope=slope,
        intercept=intercept,
        unit=unit,
        acquired=frame.date_time("FrameAcquisitionDateTime") or frame.moment("Acquisition"),
        duration=duration if duration and duration >= 1e-3 else None,
        reference_time=_reference_time(frame),
        decay_factor=frame.if_readable("DecayFactor"),
        decay_correction=(frame.text("DecayCorrection") or frame.text("DecayCorrected")).upper(),
        corrected_to=frame.date_time("DecayCorrectionDateTime"),
        image_index=frame.count("ImageIndex"),
        time_index=frame.count("TemporalPositionIndex"),
        gate=frame.if_readable("NominalCardiacTriggerDelayTime")
        or frame.if_readable("NominalRespiratoryTriggerDelayTime"),
    )


def _required(frame: Attributes, keyword: str, count: int) -> tuple[float, ...]:
    values = frame.numbers(keyword, count)
    if values is None:
        raise InputError(f"{keyword} is missing")
    return values


def _seconds(frame: Attributes, keyword_in_ms: str) -> float | None:
    milliseconds = frame.if_readable(keyword_in_ms)
    return None if milliseconds is None or abs(milliseconds) > _MOST_MS else milliseconds / 1000


def _reference_time(frame: Attributes) -> float | None:
    """An enhanced image has a date and time where a classic one has the milliseconds since the series began."""
    moment = frame.date_time("FrameReferenceDateTime")
    if moment is None:
        return _seconds(frame, "FrameReferenceTime")
    began = frame.moment("Series")
    return None if began is None else moment.since(began)


def _scaling(frame: Attributes) -> tuple[float | None, float, str]:
    """The slope, the intercept, and the unit that they give."""
    slope = frame.number("RescaleSlope")
    intercept = frame.number("RescaleIntercept") or 0.0
    unit = frame.text("Units").upper()
    if not unit:
        return _real_world_scaling(frame, slope, intercept)
    if unit == "CNTS" and "PHILIPS" in frame.text("Manufacturer").upper():
        for keyword, scaled_unit in (("PhilipsActivityFactor", "BQML"), ("PhilipsSuvFactor", "GML")):
            factor = frame.if_readable(keyword) or 0.0
            if factor > 0:
                return factor * (1.0 if slope is None else slope), factor * intercept, scaled_unit
    return slope, intercept, unit


def _real_world_scaling(frame: Attributes, slope: float | None, intercept: float) -> tuple[float | None, float, str]:
    """An enhanced image names its unit in a mapping, which also starts from the stored values."""
    mappings = [Attributes(item) for item in frame.items("RealWorldValueMappingSequence")]
    if not mappings:
        rescale_type = frame.text("RescaleType").upper()
        return slope, intercept, "" if rescale_type == "US" else rescale_type  # US stands for unspecified
    units = [mapping.inside("MeasurementUnitsCodeSequence").text("CodeValue") for mapping in mappings]
    chosen = next((number for number, unit in enumerate(units) if "bq/" in unit.lower()), 0)
    mapped_slope = mappings[chosen].number("RealWorldValueSlope")
    mapped_intercept = mappings[chosen].number("RealWorldValueIntercept") or 0.0
    # Some writers use a mapping that changes nothing to name the unit of the rescaled values.
    only_names_unit = mapped_slope == 1 and mapped_intercept == 0 and slope is not None
    if mapped_slope is None or only_names_unit:
        return slope, intercept, units[chosen]
    return mapped_slope, mapped_intercept, units[chosen]
