from dataclasses import dataclass
from pathlib import Path

import pytest

import pgdk_bridge as pb
from pgdk_bridge.simulate.inveon.phantoms import cylinder
from pgdk_bridge.simulate.inveon.scan import SCANNERS
from pgdk_bridge.simulate.inveon.study import ENDINGS, StudyWriter
from pgdk_bridge.simulate.monte_carlo.acquisition import MonteCarloScan
from pgdk_bridge.simulate.monte_carlo.phantom import SolidPhantom
from pgdk_bridge.simulate.monte_carlo.physics import Physics


@pytest.fixture(scope="package", autouse=True)
def _own_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PGDK_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@dataclass
class Study:
    folder: Path
    phantom: SolidPhantom
    activity: float

    def __call__(self, ending):
        return self.folder / f"s{ending}"

    def load(self, ending, **options):
        """With every correction, unless `options` say otherwise."""
        usual = {"norm": self(".nrm"), "attenuation": self(".atn"), "scatter": self("_sct.scn")}
        if ending == ".lst":
            usual |= {"frames": self.phantom.frames, "dead_time": self("_dead_time.csv")}
        return pb.load(self(ending), **usual | options)


@pytest.fixture(scope="package")
def simulate(tmp_path_factory):
    def run(phantom, counts, endings=(".lst", ".nrm", ".atn", "_sct.scn"), scanner=SCANNERS["small"], **physics):
        folder, acquisition = (
            tmp_path_factory.mktemp("study"),
            MonteCarloScan(phantom, scanner, Physics(**physics), counts, 1),
        )
        StudyWriter(acquisition, folder, "s").write(endings)
        return Study(folder, phantom, acquisition.activity)

    return run


@pytest.fixture(scope="package")
def bottle(simulate):
    """A cylinder that loses half its activity in the scan, with many randoms."""
    return simulate(cylinder(pb.Frames.parse("3x10")), 2.5e6, ENDINGS, half_life=30, randoms=0.3, dead_time=0.2)
