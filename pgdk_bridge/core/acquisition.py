"""What is known of a scan's time, tracer and decay, and of what was done to its image.

A reader extracts its header's fields and lets `resolve` settle them. A sidecar is the record's serialisation::

    acquisition = Acquisition(scan_start=0, is_decay_corrected=True, decay_time=0).resolve(
        path, nuclide="F-18", dose=185e6, started=Moment.of(scan_time), injected=Moment.of(injection_time)
    )
    sidecar = {"Manufacturer": "Siemens", **acquisition.to_bids()}
    Acquisition.from_bids(sidecar).injection_time

`dataclasses.replace` gives a record with other facts.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .bids_keys import KEYS, read_facts, write_facts
from .clock import CLOCK_STEP, Moment, clock_text
from .decay import check_within_reach, decay_constant, implied_decay_times
from .errors import InputError, muted_warnings, warn
from .frames import Frames, mean_decay
from .injection import contradiction, is_blank, needs_date, typed_injection, why_impossible
from .nuclides import HALF_LIVES, choose_half_life, nuclide_name, nuclide_with
from .units import DAY, HOUR, unit_name

LEAST_DOSE = 1e4  # Bq
_HEAVIEST = 700.0  # kg
# Relative differences in activity: within the decay factors of one reference time, and between two such times.
_FACTORS_AGREE = 0.02
_SAME_ACTIVITY = 0.002
ROUNDED_FACTOR = 0.01
_HISTORY = (
    *("corrections", "recon_method", "motion_correction"),
    *("temporal_denoising", "denoising", "anatomical_guide", "failed_checks"),
)
# These help to identify a person and have no key in PET-BIDS, so they are never written.
PRIVATE_FACTS = ("day", "body_height", "sex")
_NOT_CORRECTED = re.compile(
    r"(none|no|false|off|nac|noac|non[- ]?ac|uncorrected|without|not(?! (stated|known|available|specified|reported)))\b"
    r"|non[- ]?(attenuation|corrected)",
    re.IGNORECASE,
)


@dataclass(frozen=True, kw_only=True)
class Acquisition:
    """The facts of one scan. Times are in seconds from its time zero, and None is a fact that is not known.

    Attributes
    ----------
    frames
        The timing.
    slice_delays, slice_durations
        If the bed moved, when each slice starts after the start of its frame, and how long it lasts, as
        [frame][slice]. A frame then spans a whole pass. Slices lie along the image's third axis.
    time_zero, day
        The time of day from which all times count, in seconds after midnight, and its date as an ordinal.
    scan_start, injection_time
        When the scan and the injection started.
    injection_doubt
        Why the time of injection is unknown although a header states one.
    is_decay_corrected, decay_time
        Whether the values are corrected for decay, and to which time.
    is_corrected_to_injection
        Whether that time is the injection's, which a header can say without saying when the injection was.
    nuclide, half_life
        PET-BIDS's name, such as "F18", and the half-life that is stated. `chosen_half_life` gives the one to use.
    dose, body_weight, body_height, sex
        The injected activity in Bq, the weight in kg, the height in cm, and "M", "F" or "O" (other). No sidecar holds
        the last two, nor `day`.
    unit
        That of the values, such as "Bq/mL".
    corrections
        How each correction was made, or "none", by names such as "Attenuation", "Scatter" and "DeadTime".
    recon_method, motion_correction, temporal_denoising
        What was done to the image, in words.
    denoising, anatomical_guide
        The settings of `denoise`, and the facts of the guide.
    failed_checks
        One sentence for each check that the image failed, such as motion that was found and not corrected.
    faults
        Why a fact that a sidecar states is unknown all the same, by the attribute's name.
    """

    frames: Frames | None = None
    slice_delays: tuple[tuple[float, ...], ...] | None = field(default=None, repr=False)
    slice_durations: tuple[tuple[float, ...], ...] | None = field(default=None, repr=False)
    time_zero: float | None = None
    day: int | None = field(default=None, repr=False, compare=False)
    scan_start: float | None = None
    injection_time: float | None = None
    injection_doubt: str | None = None
    is_decay_corrected: bool | None = None
    decay_time: float | None = None
    is_corrected_to_injection: bool = False
    nuclide: str | None = None
    half_life: float | None = None
    dose: float | None = None
    body_weight: float | None = None
    body_height: float | None = field(default=None, repr=False, compare=False)
    sex: str | None = field(default=None, repr=False, compare=False)
    unit: str | None = None
    corrections: Mapping[str, str] = field(default_factory=dict)
    recon_method: str | None = None
    motion_correction: str | None = None
    temporal_denoising: str | None = None
    denoising: Mapping[str, Any] | None = None
    anatomical_guide: Mapping[str, Any] | None = None
    failed_checks: tuple[str, ...] = ()
    faults: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def from_bids(cls, sidecar: Mapping[str, Any], frames: Frames | None = None) -> "Acquisition":
        """What the PET-BIDS keys of a sidecar state, with the frames that go with it. It neither warns nor fails."""
        return cls(frames=frames, **read_facts(sidecar))

    def to_bids(self, sidecar: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """The PET-BIDS keys of all known facts but the frames, which `bids_keys.timing_keys` writes.

        Given a `sidecar`, it returns a copy in which only the facts that differ are written, or removed if unknown.
        """
        before = self.from_bids(sidecar or {})
        changed = {name: getattr(self, name) for name in KEYS if getattr(self, name) != getattr(before, name)}
        return write_facts(changed, sidecar or {})

    def resolve(
        self,
        subject: object,
        *,
        unit: str | None = None,
        nuclide: str | None = None,
        half_life: float | None = None,
        dose: float | None = None,
        body_weight: float | None = None,
        body_height: float | None = None,
        sex: str | None = None,
        started: Moment | None = None,
        injected: Moment | Mapping[str, Moment | None] | None = None,
        decay_candidates: Sequence[float] = (),
        applied_factors: np.ndarray | None = None,
    ) -> "Acquisition":
        """This record, with its unknown facts settled from a header's fields.

        A field that is empty, 0 or impossible in its unit leaves its fact unknown. A fact that the record has already
        wins, except that of two times of injection that disagree neither is believed.

        Parameters
        ----------
        subject
            What a warning names, such as the file.
        unit, nuclide
            In any spelling. Without a nuclide, the half-life names it.
        half_life, dose, body_weight
            In s, Bq and kg.
        body_height, sex
            In m or cm, and as a word or its first letter.
        started, injected
            Time zero and the injection, by the scanner's clock; or the injection by each of several keys, the best
            first. It must lie less than 10 half-lives before time zero, and before the end of the frames, or without
            frames less than an hour after time zero. It needs a date if the day before is possible too.
        decay_candidates
            The times to which the header suggests that decay is corrected, the likeliest first.
        applied_factors
            The decay factor that the scanner applied to each frame, of shape (n_frames,). These choose among the
            candidates. A warning says if they fit no single time, or contradict the time that is known.

        Returns
        -------
        Acquisition
        """
        half_life = _within(half_life, 1e-3, 1e12)
        settled = self.filled_with(
            unit=unit_name(unit) if unit else None,
            nuclide=nuclide_name(nuclide) or (half_life and nuclide_with(half_life)),
            half_life=half_life,
            dose=_within(dose, LEAST_DOSE, 1e12),
            body_weight=_within(body_weight, 1e-6, _HEAVIEST),
            body_height=_within(body_height, 30, 275) or _within(100 * (body_height or 0), 30, 275),
            sex={"m": "M", "male": "M", "f": "F", "female": "F", "o": "O", "other": "O"}.get(str(sex).strip().lower()),
            time_zero=started and started.seconds,
            day=started and started.day,
        )
        if settled.injection_time is not None:
            settled = replace(settled, injection_doubt=None)
        if started and injected and not settled.injection_doubt and "injection_time" not in self.faults:
            by_key = injected if isinstance(injected, Mapping) else {"the header": injected}
            entered = {
                key: moment
                for key, moment in by_key.items()
                if moment and not is_blank(moment, started, is_dose_blank=settled.dose is None)
            }
            settled = _with_stated_injection(subject, settled, started, entered)
        if settled.is_corrected_to_injection:
            settled = settled.filled_with(decay_time=settled.injection_time)
        if settled.is_decay_corrected:
            settled = settled.filled_with(decay_time=_decay_time(subject, settled, decay_candidates, applied_factors))
        return settled

    def filled_with(self, **facts: Any) -> "Acquisition":
        """This record, with these facts where it has none. One that is stated but faulty is not replaced."""
        unknown = {name for name in facts if getattr(self, name) is None and name not in self.faults}
        return replace(self, **{name: facts[name] for name in unknown})

    def with_injection(self, time: float, option: str) -> "Acquisition":
        """This record with the injection time in seconds that the user gives with an `option`, which overrules it."""
        if self.injection_time is not None and abs(self.injection_time - time) > 0.05:
            warn(f"InjectionStart is {self.injection_time:g} s, but {time:g} s in {option}, which is used")
        return replace(self, injection_time=time).resolve(option)

    def with_typed_injection(self, text: str, option: str) -> "Acquisition":
        """As `with_injection`, from seconds, a time with its unit ("-74h"), a time of day, or a date and time."""
        started = None if self.time_zero is None else Moment(self.time_zero, self.day)
        time = typed_injection(text, option, started, self.likely_half_life)
        end = self.frames.end[-1] if self.frames else np.inf
        if where := why_impossible(time, end, self.likely_half_life or np.inf):
            zero = f", which is {clock_text(started.seconds)}" if started else ""
            raise InputError(
                f"{option} puts the injection {time:g} s from the frames' time 0{zero}, and so {where}; "
                "an injection an hour before time 0 is -3600"
            )
        return self.with_injection(time, option)

    def doubting_injection(self, subject: object, doubt: str) -> "Acquisition":
        """This record without its time of injection, and with the reason, which is also a warning."""
        warn(f"{subject}: {doubt}, so the time of the injection is left out; `pgdk fit` takes --injection-time")
        return replace(self, injection_time=None, injection_doubt=doubt)

    def lacks(self, correction: str) -> bool:
        """Whether any frame is said not to have a correction, such as "Attenuation". False if nothing says."""
        return any(_NOT_CORRECTED.match(part.strip()) for part in str(self.corrections.get(correction, "")).split(";"))

    def slice_frames(self) -> list[Frames] | None:
        """The frames of each slice if the bed moved, and otherwise None."""
        self.check_readable("slice_delays", "slice_durations")
        if self.frames is None or self.slice_delays is None:
            return None
        delays, durations = np.array(self.slice_delays), np.array(self.slice_durations, float)
        if delays.shape != durations.shape or len(delays) != len(self.frames):
            raise InputError(f"SliceDelay and SliceDuration must each list the slices of {len(self.frames)} frame(s)")
        return [Frames(self.frames.start + delay, length) for delay, length in zip(delays.T, durations.T, strict=True)]

    def with_decay_time(self) -> "Acquisition":
        """This record for joining: corrected values whose decay time is unknown are taken to refer to time zero."""
        if not self.is_decay_corrected or self.decay_time is not None or self.is_corrected_to_injection:
            return self
        warn("ImageDecayCorrectionTime is missing, so each file without it is taken as corrected to its own time zero")
        return self.filled_with(decay_time=0.0)

    def shifted(self, seconds: float) -> "Acquisition":
        """The same scan on a clock whose time zero lies so many seconds earlier."""
        times = {name: getattr(self, name) for name in ("scan_start", "injection_time", "decay_time")}
        return replace(
            self,
            frames=self.frames and Frames(self.frames.start + seconds, self.frames.duration),
            time_zero=None if self.time_zero is None else float(self.time_zero - seconds) % DAY,
            day=self.day and self.day + int(((self.time_zero or 0) - seconds) // DAY),
            **{name: time + float(seconds) for name, time in times.items() if time is not None},
        )

    def history(self) -> "Acquisition":
        """Only what was done to the image, which also holds for whatever is computed from it."""
        return Acquisition(**{name: getattr(self, name) for name in _HISTORY})

    def check_readable(self, *names: str) -> None:
        """Refuse a sidecar that states one of these attributes in a form that cannot be read."""
        for name in names:
            if name in self.faults and getattr(self, name) is None:
                raise InputError(self.faults[name])

    def chosen_half_life(self, given: float | None = None) -> float | None:
        """In seconds: the user's, or else the stated one, or else the nuclide's, as `choose_half_life` checks them."""
        return choose_half_life(given=given, stated=self.half_life, nuclide=self.nuclide)

    @property
    def likely_half_life(self) -> float | None:
        """The half-life by which a header's times are judged. A faulty one is refused only where it is applied."""
        try:
            with muted_warnings():
                return self.chosen_half_life()
        except InputError:
            return HALF_LIVES.get(self.nuclide or "")

    def decay_factors(self, to: float | None) -> np.ndarray:
        """The factors that make the values corrected for decay to the time `to`.

        For corrected values that is exp(rate (decay_time - to)), of shape (1,). For others it is 1 over each frame's
        mean of exp(-rate (t - to)), of shape (n_frames,).
        """
        if self.is_decay_corrected is None:
            raise InputError("nothing says whether it is corrected for decay (ImageDecayCorrected)")
        if self.is_decay_corrected and self.decay_time == to:
            return np.ones(1)
        if to is None or (self.is_decay_corrected and self.decay_time is None):
            raise InputError("nothing says to which time decay is corrected (ImageDecayCorrectionTime)")
        half_life = self.chosen_half_life()
        if half_life is None:
            raise InputError(
                f"its decay must be corrected to {to:g} s, but nothing gives the half-life "
                "(RadionuclideHalfLife or TracerRadionuclide)"
            )
        if self.is_decay_corrected and self.decay_time is not None:
            check_within_reach(np.array([self.decay_time]), to, half_life)
            return np.exp([decay_constant(half_life) * (self.decay_time - to)])
        if self.frames is None:
            raise InputError("only some frames are corrected for decay, and without their times the others cannot be")
        check_within_reach(np.r_[self.frames.start, self.frames.end], to, half_life)
        return 1 / mean_decay(Frames(self.frames.start - to, self.frames.duration), decay_constant(half_life))


def _within(value: float | None, least: float, most: float) -> float | None:
    """The value to the 7 digits of a header's float32, if it lies in this range."""
    return float(f"{value:.7g}") if value is not None and least <= value < most else None


def _with_stated_injection(
    subject: object, known: Acquisition, started: Moment, stated: Mapping[str, Moment]
) -> Acquisition:
    """The record with the injection that these keys state, if it can be believed."""
    if not stated:
        return known
    times = {key: round(moment.since(started), 3) for key, moment in stated.items()}
    end = known.frames.end[-1] if known.frames else None
    if known.injection_time is not None:
        possible = {key: time for key, time in times.items() if not why_impossible(time, end, known.likely_half_life)}
        doubt = contradiction({KEYS["injection_time"].name: known.injection_time} | possible, started)
        return known.doubting_injection(subject, doubt) if doubt else known
    if doubt := contradiction(times, started):
        return known.doubting_injection(subject, doubt)
    injected, seconds = next(iter(stated.values())), next(iter(times.values()))
    if needs_date(injected, started, known.likely_half_life):
        doubt = f"the injection at {clock_text(injected.seconds)} has no usable date, and may have been days earlier"
        return known.doubting_injection(subject, doubt)
    if where := why_impossible(seconds, end, known.likely_half_life):
        hours = f"{seconds / HOUR:.3g} hours from the scan's start"
        warn(f"{subject}: the header puts the injection {hours}, which is {where}, so it is left out")
        return known
    return replace(known, injection_time=seconds)


def _decay_time(subject: object, known: Acquisition, candidates: Sequence[float], factors: Any) -> float | None:
    """The first candidate that the applied factors bear out; else the time that several frames' factors imply."""
    likeliest = candidates[0] if candidates else None
    frames, half_life = known.frames, known.likely_half_life
    if not (frames and half_life and factors is not None):
        return likeliest
    rate = decay_constant(half_life)
    per_frame = implied_decay_times(frames, factors, half_life)
    implied = [float(times[frames.duration.argmin()]) for times in per_frame if rate * np.ptp(times) <= _FACTORS_AGREE]
    if per_frame and not implied:
        frame = np.abs(np.diff(min(per_frame, key=np.ptp))).argmax() + 1
        warn(
            f"{subject}: the decay factors do not follow from one reference time and a half-life of {half_life:g} s; "
            f"the largest step is at frame {frame}. The frames may be corrected to different times (list them in "
            "ImageDecayCorrectionTime), or for another nuclide, or their timing is wrong"
        )
    if not implied:
        return likeliest

    def is_borne_out(time: float, tolerance: float) -> bool:
        return min(abs(time - each) for each in implied) <= max(CLOCK_STEP, tolerance / rate)

    by_factors = round(implied[0], 1) + 0.0  # never -0.0
    if known.decay_time is not None and len(frames) > 1 and not is_borne_out(known.decay_time, ROUNDED_FACTOR):
        target = "the injection at " * known.is_corrected_to_injection + f"{known.decay_time:g} s"
        warn(
            f"{subject}: decay is said to be corrected to {target}, which is obeyed, but the decay factors correct to "
            f"{by_factors:g} s; check that time"
        )
    borne_out = (time for time in candidates if is_borne_out(time, _SAME_ACTIVITY))
    return next(borne_out, by_factors if len(frames) > 1 else likeliest)
