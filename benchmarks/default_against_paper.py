"""The default against the paper's settings on three unlike phantoms: errors, the blood's peak, and a small lesion.

python benchmarks/default_against_paper.py [--seeds 3]
"""

import argparse

import kinetics_maps
import numpy as np

import pgdk_bridge as pb
from pgdk_bridge.simulate.phantoms import Phantom, mouse_phantom, torso_phantom
from pgdk_bridge.simulate.scan import BLUR_MM, simulate_scan
from pgdk_bridge.workflow.demo import organ_errors

FIRST_SEED = 100  # the default was chosen on others


def flow_phantom():
    tissues = kinetics_maps.REGIONS | {"blood pool": kinetics_maps.REGIONS["ventricle"]}
    activity = kinetics_maps.painted(kinetics_maps.flow_curves()).astype(np.float32)
    return Phantom(activity, kinetics_maps.FLOW_FRAMES, tissues, {"brain": kinetics_maps.BRAIN})


def scores(image, phantom):
    def curves(tissue):
        return (x[phantom.tissues[tissue]].mean(0) for x in (image, phantom.activity))

    errors, (blood, true_blood) = list(organ_errors(image[None], phantom).values()), curves("blood pool")
    row = [errors[0], errors[-1], 100 * blood[true_blood.argmax()] / true_blood.max()]
    if "lesion" not in phantom.tissues:
        return [*row, np.nan, np.nan]
    lesion, true_lesion = curves("lesion")
    return row + [100 * lesion[frames].sum() / true_lesion[frames].sum() for frames in phantom.scored.values()]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    seeds = FIRST_SEED + np.arange(parser.parse_args().seeds)
    print("| Phantom | Settings | Short frames, dB | Long, dB | Blood peak, % | Lesion early, % | Lesion late, % |")
    print("|" + " --- |" * 7)
    cases = {
        "Mouse": (mouse_phantom(lesion=True), 25e6),
        "Chest": (torso_phantom(), 25e6),
        "Flow": (flow_phantom(), 1.5e6),
    }
    for name, (phantom, counts) in cases.items():
        scans = [simulate_scan(phantom.activity, phantom.frames, counts=counts, seed=int(seed)) for seed in seeds]
        for preset in ("paper", None):
            rows = [scores(pb.reconstruct(scan, psf=BLUR_MM, preset=preset).image[:, :, 0], phantom) for scan in scans]
            cells = ("" if np.isnan(mean) else f"{mean:.1f}" for mean in np.mean(rows, 0))
            print(f"| {name} | {preset or 'default'} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
