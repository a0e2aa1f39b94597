"""Before long work: how long it will take, and the faster choices. It is logged at the level INFO."""

import logging
from collections.abc import Iterator

import numpy as np

from ..core.errors import muted_warnings
from ..kernels.sampling import USUAL_NEIGHBOURS
from ..readers.registry import find_reader
from ..recon.conditions import is_2d
from ..recon.duration import Duration, Trial, product_seconds
from ..recon.execution.engine import Engine
from ..recon.forward_model import ForwardModel
from ..recon.methods import itepgdk
from ..recon.recipe import Recipe
from ..recon.settings import Settings
from ..scans.scan import Scan
from .uncertainty import UncertaintyOptions

LOG = logging.getLogger(__name__)

_LONG_SECONDS = 60
_MOST_TIME_RATIO = 0.85  # a choice must cut the time to this share
_FEWER_ROUNDS = 5


def forecast_reconstruction(model: ForwardModel, engine: Engine, *, recipe: Recipe, wanted: UncertaintyOptions) -> None:
    """Time a few updates, if anyone listens, and say what follows for the whole job."""
    if not LOG.isEnabledFor(logging.INFO):
        return
    trial = Trial(model, engine)
    one_run = trial.duration(recipe)
    n_runs = 1 + (wanted.replicates or 0) + (wanted.held_out_share > 0)
    if n_runs * one_run.total < _LONG_SECONDS:
        return
    sentence = f"The reconstruction will take about {in_words(n_runs * one_run.total)}"
    if n_runs > 1:
        sentence += f", in {n_runs} runs of {in_words(one_run.total)}"
    LOG.info("%s%s.%s", sentence, _stages(one_run), _caveats(engine))

    choices = []
    for flags, other in _other_recipes(model.scan, recipe):
        seconds = trial.duration(other).total
        if seconds < _MOST_TIME_RATIO * one_run.total:
            choices.append(f"{flags} ({in_words(n_runs * seconds)})")
    choices += _other_choices(model.scan, wanted)
    if choices:
        LOG.info("Faster: %s.", "; ".join(choices))


def forecast_denoising(mask: np.ndarray, n_frames: int, chosen: itepgdk.Options) -> None:
    """The same for `denoise`, which builds the kernel of this `mask` with the `chosen` options."""
    if not LOG.isEnabledFor(logging.INFO):
        return
    product = product_seconds(int(mask.sum()), chosen.neighbours or USUAL_NEIGHBOURS)
    seconds = chosen.build_cost(n_frames).products * product
    if seconds < _LONG_SECONDS:
        return
    LOG.info("Denoising will take about %s.", in_words(seconds))
    choices = ["a --mask of only the part that you need"]
    if (chosen.rounds or 0) > _FEWER_ROUNDS:
        fewer = chosen.model_copy(update={"rounds": _FEWER_ROUNDS}).build_cost(n_frames).products * product
        choices.insert(0, f"--rounds {_FEWER_ROUNDS}, with a little more noise ({in_words(fewer)})")
    LOG.info("Faster: %s.", "; ".join(choices))


def in_words(seconds: float) -> str:
    """A time, as coarse as an estimate deserves."""
    if seconds < 95:
        return f"{max(5 * round(seconds / 5), 1)} s"
    if seconds < 95 * 60:
        return f"{round(seconds / 60)} min"
    return f"{seconds / 3600:.1f} h" if seconds < 10 * 3600 else f"{seconds / 3600:.0f} h"


def _stages(run: Duration) -> str:
    if run.kernel is None:
        return ", plus the time to build the kernel"
    if not run.kem:
        return ""
    kernel = f", kernel {in_words(run.kernel)}" if run.kernel else ""
    return f" (OSEM {in_words(run.osem)}{kernel}, KEM {in_words(run.kem)})"


def _caveats(engine: Engine) -> str:
    caveats = ""
    if engine.workers and engine.workers.count > 1:
        caveats += f" That is for this machine alone; {engine.workers.count} workers will share the frames."
    if engine.checkpoint.is_resumed:
        caveats += " What the interrupted run finished is not done again."
    return caveats


def _other_recipes(scan: Scan, recipe: Recipe) -> Iterator[tuple[str, Recipe]]:
    if not recipe.settings.accelerate and not is_2d(scan.image_shape):
        with muted_warnings():
            usual = Settings().chosen_for(scan)
        schedule = {"subsets": usual.subsets, "iterations": usual.iterations, "accelerate": usual.accelerate}
        yield "leave out --subsets, --iterations and --preset", recipe.replacing(**schedule)
    if getattr(recipe.options, "reference", "multiply") != "multiply":
        yield "--reference multiply", recipe.replacing(reference="multiply")
    if getattr(recipe.options, "rounds", 0) > _FEWER_ROUNDS:
        yield f"--rounds {_FEWER_ROUNDS}, with a little more noise", recipe.replacing(rounds=_FEWER_ROUNDS)
    if recipe.method.build_kernel is not None:
        yield "--method osem, for a first look", recipe.replacing(method="osem")


def _other_choices(scan: Scan, wanted: UncertaintyOptions) -> Iterator[str]:
    """Those whose time cannot be told without loading the scan again."""
    if (wanted.replicates or 0) > 2:
        yield "fewer --replicates"
    path, given = scan.source or (None, {})
    reader = None if path is None else find_reader(path)
    offered = () if reader is None else reader.Options.model_fields
    if "rebin" in offered and not given.get("rebin") and not is_2d(scan.image_shape):
        yield "--rebin ssrb, which blurs along the axis"
    if "voxel_size" in offered:
        yield "a larger --voxel-size"
