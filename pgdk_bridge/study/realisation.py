"""One simulated scan, reconstructed in every way that the study compares."""

import time
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..kernels.kernel import Kernel
from ..kernels.mask import foreground
from ..recon.execution.engine import Engine
from ..recon.forward_model import ForwardModel, ModelOfFrames
from ..recon.methods import composites, deep, itepgdk
from ..recon.methods.contract import KernelJob
from ..recon.recipe import Recipe, choose_recipe
from ..recon.run import forward_model, kernel_job, run_recipe
from ..simulate.scan import BLUR_MM, VOXEL_MM, simulate_scan
from .changes import changed_activity
from .plan import ATTENDED_TISSUES, DEFAULT, SUBSETS, Plan


@dataclass(frozen=True)
class _SharingEngine(Engine):
    """Makes the images of a named stage, such as the composites, once for all methods."""

    finished: dict[str, np.ndarray] = field(default_factory=dict)

    def images(self, label: str, model: ForwardModel, updates: int | np.ndarray, **options: Any) -> np.ndarray:
        stage = options.get("stage")
        if stage is None:
            return super().images(label, model, updates, **options)
        if stage not in self.finished:
            self.finished[stage] = super().images(label, model, updates, **options)
        return self.finished[stage]


class Realisation:
    """Gives the images of `reconstruct(scan, method=..., preset="paper")`, but makes what methods share only once.

    A scan that is `changed` has the small changes of `changes.py`, and noise of its own.
    """

    def __init__(self, plan: Plan, counts: int, index: int, *, changed: bool = False) -> None:
        activity = plan.phantom.activity
        entropy = [plan.seed, counts, index]
        if changed:
            activity = changed_activity(plan.phantom)
            entropy.append(1)
        seed = int(np.random.SeedSequence(entropy).generate_state(1)[0])
        self.plan = plan
        self.scan = simulate_scan(activity, plan.phantom.frames, counts=counts, seed=seed)
        self._model = forward_model(self.scan, self._paper_recipe("OSEM"))
        self._engine = _SharingEngine(SUBSETS)
        self._after_rounds: dict[int, Kernel] = {}

    def part(self, name: str) -> dict[str, Any]:
        """What `Parts` keeps of a method or a variant."""
        plan = self.plan
        if name == "OSEM":  # not cut to the body, since the rivals filter it
            image = self._osem[-1][:, :, 0]
            return {"series": image, "final": image[..., plan.scored], "path": self._osem[..., 0, plan.followed]}
        body = plan.body[..., None]
        if name == DEFAULT:
            recipe = choose_recipe(self.scan, {"psf": BLUR_MM})
            image = run_recipe(self.scan, recipe, self_check=False).image[:, :, 0] * body
            return {"series": image, "final": image[..., plan.scored], "path": image[None][..., plan.followed]}
        for variant in plan.variants:
            if variant.options and variant.name == name:
                path = self._em_path(self._variant_kernel(variant.options), plan.followed)[..., 0, :] * body
                return {"path": path[..., plan.followed]}
        kernel, seconds = self._timed_kernel(name)
        path = self._em_path(kernel, plan.scored)[..., 0, :] * body
        images = {"final": path[-1][..., plan.scored], "path": path[..., plan.followed]}
        return images | {"seconds": seconds} | attention(kernel, plan)

    def _timed_kernel(self, name: str) -> tuple[Kernel, float]:
        """A method's kernel, and the processor seconds that its builder takes once its images are made."""
        recipe = self._paper_recipe(name)
        job = self._job(recipe)
        build = recipe.method.build_kernel
        if recipe.method is deep:
            build = partial(deep.build_kernel, steps=self.plan.training_steps)
        if recipe.method is itepgdk:
            build = partial(itepgdk.build_kernel, after_round=self._keep_round)
        if isinstance(recipe.options, composites.CompositeOptions):
            composites.composite_frames(job)
            composites.noisy_composite_frames(job)
        assert build is not None
        start = time.process_time()  # of the one thread, whatever else the machine does
        kernel = build(job)
        return kernel, time.process_time() - start

    def _keep_round(self, kernel: Kernel) -> None:
        self._after_rounds[len(self._after_rounds) + 1] = kernel

    def _variant_kernel(self, changed: dict[str, Any]) -> Kernel:
        # A round does not depend on how many follow, so the paper's build passes through those of a smaller L.
        if set(changed) == {"rounds"} and changed["rounds"] in self._after_rounds:
            return self._after_rounds[changed["rounds"]]
        return itepgdk.build_kernel(self._job(self._paper_recipe("itePGDK").replacing(**changed)))

    def _paper_recipe(self, name: str) -> Recipe:
        """The paper's preset, at the size of the plan."""
        plan = self.plan
        shared = {"method": name.lower(), "preset": "paper", "psf": BLUR_MM, "iterations": plan.iterations}
        recipe = choose_recipe(self.scan, shared)
        sizes = {"neighbours": plan.neighbours, "rounds": plan.rounds, "reference_updates": plan.reference_updates}
        return recipe.replacing(**{option: value for option, value in sizes.items() if option in recipe.as_dict()})

    def _job(self, recipe: Recipe) -> KernelJob[Any]:
        osem = self._osem[-1]
        return kernel_job(recipe, osem, foreground(osem, recipe.mask), self._model, self._engine)

    @cached_property
    def _osem(self) -> np.ndarray:
        return self._em_path(None, np.arange(len(self.scan.frames)))

    def _em_path(self, kernel: Kernel | None, frames: np.ndarray) -> np.ndarray:
        """The images at every stop, (stops, *image_shape, all frames), from one run of EM. Other frames stay 0."""
        stops = self.plan.stops
        path = np.zeros((len(stops), *self.scan.image_shape, len(self.scan.frames)), np.float32)

        def keep_stops(model: ModelOfFrames, update: int, alpha: Array) -> None:
            if update in stops:
                path[stops.index(update)][..., model.frames] = model.images(alpha)

        self._engine.images("", self._model.with_kernel(kernel), stops[-1], frames=frames, callback=keep_stops)
        return path


def attention(kernel: Kernel, plan: Plan) -> dict[str, np.ndarray]:
    """For each attended tissue, one voxel's row, and the means over all its voxels of three facts of their rows.

    They are the share of the weight that stays in the tissue, the weighted mean distance of the neighbours in mm, and
    the median weight over the largest.
    """
    matrix = kernel.to_scipy()
    facts = []
    for tissue in ATTENDED_TISSUES:
        inside = plan.phantom.tissues[tissue].ravel()
        rows = matrix[np.flatnonzero(inside)]
        own = np.repeat(np.flatnonzero(inside), np.diff(rows.indptr))
        apart = np.hypot(*np.subtract(np.divmod(own, plan.size), np.divmod(rows.indices, plan.size))) * VOXEL_MM
        evenness = [np.median(row) / row.max() for row in np.split(rows.data, rows.indptr[1:-1])]
        n_rows = rows.shape[0]
        facts.append([rows.data[inside[rows.indices]].sum() / n_rows, rows.data @ apart / n_rows, np.mean(evenness)])
    maps = [kernel.attention(plan.query(tissue)).reshape(plan.size, plan.size) for tissue in ATTENDED_TISSUES]
    return {"attention": np.stack(maps), "attention_facts": np.array(facts)}
