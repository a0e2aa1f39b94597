"""A model's input from blood files: whole blood, or the parent tracer in plasma."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..core.decay import decay_constant
from ..core.errors import InputError, muted_warnings, warn
from ..core.files import about
from ..kinetics.model import InputKind, ModelInput
from .data import FitData, agreed_unit
from .tables.blood import Recording, Samples, other_recordings, read_recording
from .tables.blood_titles import Quantity
from .tables.curves import unit_factor

# The longest time between two samples in which the input may make half of its rise, in seconds.
_LONGEST_STEP_OF_RISE = {InputKind.BLOOD: 5.0, InputKind.PLASMA: 20.0}
# Below this share of its peak, whole blood is too noisy to divide by.
_LEAST_BLOOD_FOR_RATIO = 0.02
_DECAY_FLAGS = "--blood-decay-corrected or --blood-not-decay-corrected"
_TITLES = "'whole blood', 'plasma', 'plasma/blood ratio', 'parent fraction' or 'metabolite-corrected plasma'"


class _Curve(NamedTuple):
    """Values at increasing times in seconds on the files' clock, and where they come from, in words."""

    times: np.ndarray
    values: np.ndarray
    origin: str

    def at(self, times: np.ndarray) -> np.ndarray:
        return np.interp(times, self.times, self.values)

    def smoothly_at(self, times: np.ndarray) -> np.ndarray:
        """By monotone cubic interpolation. Straight lines between a few samples overestimate a convex curve."""
        from scipy.interpolate import PchipInterpolator  # slow to import

        if len(self.times) < 2:
            return self.at(times)
        return PchipInterpolator(self.times, self.values)(times.clip(self.times[0], self.times[-1]))


def sampled_input(paths: Sequence[Path], kind: InputKind, data: FitData) -> tuple[ModelInput, str]:
    """The input from a scan's blood files, one per recording, and what was used and assumed, in words.

    It is on the clock of `data`, in its unit, and corrected for decay to the same time. If PET-BIDS files lack a
    part of it, the scan's other recordings are read too.
    """
    recordings = [read_recording(path, time_unit=data.source.time_unit) for path in paths]
    given = {path.resolve() for path in paths}
    others = [other for other in other_recordings(paths[0]) if other.resolve() not in given]
    if others and not _are_enough(recordings, kind, data):
        recordings += [read_recording(path, time_unit=data.source.time_unit) for path in others]
        others = []
    blood = _BloodFiles(recordings, data)
    curve = blood.whole_blood() if kind is InputKind.BLOOD else blood.parent_in_plasma()
    if len(curve.times) < 2:
        raise InputError(f"{paths[0]}: needs two or more samples, found {len(curve.times)} of {curve.origin}")
    model_input = ModelInput(times=curve.times - data.injection_time, values=curve.values, is_sampled=True)
    unread = [f"Not needed: {', '.join(other.name for other in others)}"] if others else []
    clock = f"; on its clock the injection is at {data.injection_time:g} s" if data.injection_time else ""
    return model_input, ". ".join([curve.origin + clock, *blood.remarks(), *unread])


def _are_enough(recordings: list[Recording], kind: InputKind, data: FitData) -> bool:
    """Whether these recordings hold each part of the input, from its rise to the last frame."""
    has = {quantity for recording in recordings for quantity in recording.columns}
    has_plasma = Quantity.PLASMA in has or {Quantity.WHOLE_BLOOD, Quantity.PLASMA_TO_BLOOD} <= has
    has_parent = Quantity.PARENT_IN_PLASMA in has or (has_plasma and Quantity.PARENT_FRACTION in has)
    if not (Quantity.WHOLE_BLOOD in has if kind is InputKind.BLOOD else has_parent):
        return False
    blood = _BloodFiles(recordings, data)
    with muted_warnings():
        curve = blood.whole_blood() if kind is InputKind.BLOOD else blood.parent_in_plasma()
    samples = ModelInput(times=curve.times - data.injection_time, values=curve.values, is_sampled=True)
    return samples.times[-1] >= data.frames.mid[-1] and not missed_bolus(samples, kind)


def missed_bolus(blood: ModelInput, kind: InputKind) -> str | None:
    """The doubt about samples that lie too far apart to show the rise and the peak, or None."""
    times = blood.times
    values = blood.values
    if times[0] > 0:
        times = np.r_[0.0, times]
        values = np.r_[0.0, values]
    peak = int(values.argmax())
    is_steep = np.diff(values[: peak + 1]) > 0.5 * values[peak]
    is_sparse = np.diff(times[: peak + 1]) > _LONGEST_STEP_OF_RISE[kind]
    if not (is_steep & is_sparse).any():
        return None
    step = int(np.argmax(is_steep & is_sparse))
    if kind is InputKind.BLOOD:
        consequence = "Flow and K1 need samples every 1 to 2 s there; use an autosampler's, or a region of the image"
    else:
        consequence = "The area under the input is then wrong, and the result with it"
    return (
        f"the blood samples miss the bolus: most of the rise lies between {times[step]:g} and {times[step + 1]:g} s, "
        f"with no sample in between. {consequence}"
    )


class _BloodFiles:
    """The recordings of one scan, whose columns are joined and put in the unit of the tissue's curves."""

    def __init__(self, recordings: list[Recording], data: FitData) -> None:
        self._recordings = recordings
        self._data = data
        self._used: set[tuple[Path, str]] = set()
        self._remarks: dict[str, None] = {}

    def remarks(self) -> list[str]:
        """What was assumed of the columns that were read, and the titles of the others."""
        remarks = list(self._remarks)
        for recording in self._recordings:
            if unused := [title for title in recording.titles if (recording.path, title) not in self._used]:
                remarks.append(f"Not used of {recording.path.name}: {', '.join(map(repr, unused))}")
        return remarks

    def whole_blood(self) -> _Curve:
        if blood := self._joined(Quantity.WHOLE_BLOOD):
            return blood
        if self._has(Quantity.PLASMA_TO_BLOOD) and (plasma := self._joined(Quantity.PLASMA)):
            ratio = self._joined(Quantity.PLASMA_TO_BLOOD)
            assert ratio is not None
            return _Curve(plasma.times, plasma.values / ratio.at(plasma.times), f"{plasma.origin} / {ratio.origin}")
        self._refuse_doubtful_columns()
        if unspecified := self._joined(Quantity.UNSPECIFIED):
            return unspecified._replace(origin=f"{unspecified.origin}, taken as whole blood")
        titles = [title for recording in self._recordings for title in recording.titles]
        raise InputError(
            f"{self._recordings[0].path}: this model needs a column of whole blood, such as whole_blood_radioactivity, "
            f"found {', '.join(titles)}"
        )

    def parent_in_plasma(self) -> _Curve:
        if corrected := self._joined(Quantity.PARENT_IN_PLASMA):
            return corrected
        plasma = self._plasma()
        fraction = self._joined(Quantity.PARENT_FRACTION)
        if fraction is None:
            self._refuse_doubtful_columns()
            return plasma._replace(origin=f"{plasma.origin}; no parent fraction, so not corrected for metabolites")

        # At the injection all activity is the parent, whatever a row of zeros says.
        injection = self._data.injection_time
        is_later = fraction.times > injection
        fraction = _Curve(
            np.r_[injection, fraction.times[is_later]], np.r_[1, fraction.values[is_later]], fraction.origin
        )
        last_needed = self._data.frames.end[-1] + injection
        if fraction.times[-1] - injection < 0.5 * (last_needed - injection):
            warn(
                f"the parent fraction ends at {fraction.times[-1]:g} s and is held at {fraction.values[-1]:.3g} "
                f"until {last_needed:g} s"
            )
        is_within = (fraction.times > plasma.times[0]) & (fraction.times < plasma.times[-1])
        times = np.union1d(plasma.times, fraction.times[is_within])
        return _Curve(
            times, plasma.at(times) * fraction.smoothly_at(times), f"{plasma.origin}, times the {fraction.origin}"
        )

    def _plasma(self) -> _Curve:
        """Plasma as measured, filled in from whole blood where that was sampled more often."""
        plasma = self._joined(Quantity.PLASMA)
        if plasma and np.isin(self._times(Quantity.WHOLE_BLOOD), plasma.times).all():
            return plasma
        blood = self._joined(Quantity.WHOLE_BLOOD)
        if blood and (given := self._joined(Quantity.PLASMA_TO_BLOOD)):
            scaled = _Curve(blood.times, blood.values * given.at(blood.times), f"{blood.origin} x {given.origin}")
            return _join([plasma, scaled] if plasma else [scaled])
        if blood is None or plasma is None:
            return self._instead_of_plasma()
        # The ratio is best taken within the same samples: an autosampler's curve is delayed and dispersed.
        paired = [recording for recording in self._recordings if Quantity.PLASMA in recording.columns]
        beside_plasma = self._joined(Quantity.WHOLE_BLOOD, among=paired) or blood
        divisor = beside_plasma.at(plasma.times)
        is_covered = (plasma.times >= beside_plasma.times[0]) & (plasma.times <= beside_plasma.times[-1])
        has_ratio = is_covered & (divisor > _LEAST_BLOOD_FOR_RATIO * blood.values.max())
        if not has_ratio.any():
            warn(f"{blood.origin} is not used, because no plasma sample shows the ratio of the two")
            return plasma
        ratio = np.interp(blood.times, plasma.times[has_ratio], plasma.values[has_ratio] / divisor[has_ratio])
        filled = _join([_Curve(blood.times, blood.values * ratio, ""), plasma])
        return filled._replace(origin=f"{blood.origin}, scaled by its ratio to {plasma.origin}")

    def _instead_of_plasma(self) -> _Curve:
        self._refuse_doubtful_columns()
        if self._has(Quantity.PLASMA_TO_BLOOD):
            raise InputError(
                f"{self._recordings[0].path}: has the ratio of plasma to whole blood, but no column titled as either; "
                "title it, or give its file too, with a comma between the two"
            )
        if blood := self._joined(Quantity.WHOLE_BLOOD):
            warn(
                f"{self._recordings[0].path}: has no plasma, so whole blood stands in for it; the result is off by "
                "the ratio of the two. A column 'plasma/blood ratio' corrects that"
            )
            return blood._replace(origin=f"{blood.origin} in place of plasma")
        if unspecified := self._joined(Quantity.UNSPECIFIED):
            return unspecified._replace(origin=f"{unspecified.origin}, taken as plasma")
        raise InputError(
            f"{self._recordings[0].path}: has only the parent fraction; give the file of plasma or whole blood too, "
            "with a comma between the two"
        )

    def _refuse_doubtful_columns(self) -> None:
        """A part of the input is missing, and must not be done without while a column may hold it."""
        for recording in self._recordings:
            doubts = list(recording.doubtful)
            activities = [quantity for quantity in recording.columns if quantity.is_activity]
            if Quantity.UNSPECIFIED in activities and len(activities) > 1:
                doubts.append(f"{recording.columns[Quantity.UNSPECIFIED].title!r} says neither blood nor plasma")
            if doubts:
                raise InputError(
                    f"{recording.path}: {doubts[0]}, and the input may depend on it. "
                    f"Remove the column, or give it a title such as {_TITLES}"
                )

    def _has(self, quantity: Quantity) -> bool:
        return any(quantity in recording.columns for recording in self._recordings)

    def _times(self, quantity: Quantity) -> np.ndarray:
        return np.concatenate([[], *(it.columns[quantity].times for it in self._recordings if quantity in it.columns)])

    def _joined(self, quantity: Quantity, *, among: list[Recording] | None = None) -> _Curve | None:
        having = [recording for recording in among or self._recordings if quantity in recording.columns]
        if not having:
            return None
        joined = _join([self._curve(recording, quantity) for recording in having])
        return joined._replace(origin=f"{quantity.value} ({joined.origin})")

    def _curve(self, recording: Recording, quantity: Quantity) -> _Curve:
        samples = recording.columns[quantity]
        values = samples.values
        if quantity.is_activity and self._data.unit is None:
            raise InputError(
                f"{self._data.source.path}: states no unit of activity, so it cannot be compared with a blood file; "
                "give --units"
            )
        with about(recording.path):
            goes_back = np.diff(samples.times) < 0
            if goes_back.any():
                row = int(goes_back.argmax())
                raise InputError(
                    f"the times of {samples.title} must increase, but {samples.times[row + 1]:g} s follows "
                    f"{samples.times[row]:g} s"
                )
            if quantity.is_activity:
                values = values * self._to_unit_of_curves(samples.unit) * self._decay_factors(recording, samples)
        self._used.add((recording.path, samples.title))
        if samples.n_zeros:
            self._remarks[f"In {samples.title!r}, 0 is read as not measured in {samples.n_zeros} row(s)"] = None
        times, of_sample = np.unique(samples.times, return_inverse=True)
        means = np.bincount(of_sample, values) / np.bincount(of_sample)  # duplicates are averaged
        column = "" if recording.is_bids else f"{samples.title} of "
        return _Curve(times, means, f"{column}{recording.path.name}")

    def _to_unit_of_curves(self, stated: str | None) -> float:
        unit = agreed_unit(stated, self._data.source.blood_units, "--blood-units")
        if unit is None:
            raise InputError(
                "states no unit of activity, and the result depends on it; give --blood-units, such as kBq/mL"
            )
        assert self._data.unit is not None
        return unit_factor(unit, self._data.unit)

    def _decay_factors(self, recording: Recording, samples: Samples) -> np.ndarray | float:
        """exp(rate (t - the tissue's reference time)), where t is a sample's time, or 0 if it is corrected already."""
        data = self._data
        is_corrected, remark = _decay_state(recording, samples, data)
        self._remarks[remark] = None
        if is_corrected and not data.decay_time:
            return 1.0
        if data.acquisition.half_life is None:
            state = "is not corrected for decay"
            if is_corrected:
                state = f"{data.source.path} is corrected for decay to {data.decay_time:g} s, but blood to 0 s"
            raise InputError(f"{state}, and nothing states the half-life; give --half-life in seconds")
        reference_times = 0.0 if is_corrected else samples.times
        return np.exp(decay_constant(data.acquisition.half_life) * (reference_times - data.decay_time))


def _join(curves: list[_Curve]) -> _Curve:
    """The curve with the most samples, continued before and after it by the others."""
    by_density = sorted(curves, key=lambda curve: len(curve.times), reverse=True)
    times, values, origin = by_density[0]
    for other in by_density[1:]:
        before = other.times < times[0]
        after = other.times > times[-1]
        if before.any() or after.any():
            times = np.r_[other.times[before], times, other.times[after]]
            values = np.r_[other.values[before], values, other.values[after]]
            origin += f" and {other.origin}"
    return _Curve(times, values, origin)


def _decay_state(recording: Recording, samples: Samples, data: FitData) -> tuple[bool, str]:
    """Whether a column is corrected for decay, and a sentence that says so."""
    given = data.source.blood_decay_corrected
    of_notes = set(recording.decay_notes.values())
    stated = samples.is_decay_corrected
    if stated is None and len(of_notes) == 1:
        (stated,) = of_notes
    of_titles = {it.is_decay_corrected for quantity, it in recording.columns.items() if quantity.is_activity}
    # The flag is for columns that say nothing.
    if None not in (given, stated) and given != stated and (None not in of_titles or of_notes):
        raise InputError(f"says that it is{'' if stated else ' not'} corrected for decay, but the flag says otherwise")
    if stated is None and given is None:
        if of_notes or False in of_titles:
            raise InputError(f"it is not clear whether {samples.title!r} is corrected for decay; give {_DECAY_FLAGS}")
        if recording.is_stir:
            return False, "The blood samples are taken, as in STIR, as not corrected for decay, and are corrected here"
        if not recording.is_bids and not data.acquisition.is_decay_corrected:
            warn(f"{recording.path}: is taken as corrected for decay, although the tissue is not; give {_DECAY_FLAGS}")
        return True, (
            "The blood samples are taken to be corrected for decay to time 0 of the frames; "
            "if they are not, give --blood-not-decay-corrected"
        )
    if given if stated is None else stated:
        return True, "The blood samples are corrected for decay; that is taken to be to time 0 of the frames"
    return False, "The blood samples were not corrected for decay, and are corrected here"
