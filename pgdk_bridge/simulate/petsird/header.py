"""The PETSIRD header of a simulated scan: geometry, efficiencies and tracer.

A block is a module. Modules count along the axis first and then around it, and so do the elements of a module.
"""

from typing import Any

import numpy as np
import petsird
from numba import njit

from ...scanners.cylindrical.geometry import BlockScanner
from ..monte_carlo.acquisition import MonteCarloScan
from ..monte_carlo.detector import STOPPED, Detector, line_between
from ..monte_carlo.photons import LIGHT_MM_PER_PS, photopeak_share
from ..monte_carlo.physics import Physics

MM_PER_PS = LIGHT_MM_PER_PS / 2  # how far along its LOR a time difference moves an event
_TOF_BINS = 21
_START = "2026-01-05T09:30:00"


def crystals_of_modules(scanner: BlockScanner) -> np.ndarray:
    """The tracer's crystal ids, of shape (modules, elements). Flattened, they are in the order of detection bins."""
    shape = (scanner.blocks_along, scanner.crystals_along, scanner.blocks_around, scanner.crystals_around)
    ids = np.arange(scanner.n_rings * scanner.per_ring).reshape(shape)
    return ids.transpose(2, 0, 3, 1).reshape(scanner.blocks_around * scanner.blocks_along, -1)


def tof_edges(physics: Physics) -> np.ndarray:
    """The edges of the TOF bins in ps. The outer ones lie just beyond the last whole ps of the window."""
    return np.linspace(-1, 1, _TOF_BINS + 1) * (physics.largest_time_difference + 0.5)


def header_of(simulation: MonteCarloScan) -> Any:
    """The `petsird.Header` of a scan of F-18 FDG with time of flight."""
    physics = simulation.physics
    assert physics.timing_resolution is not None
    scanner = petsird.ScannerInformation(
        model_name="pgdk-bridge simulated brain scanner",
        scanner_geometry=_geometry(simulation.scanner),
        bulk_materials=[petsird.BulkMaterial(id=0, name="LYSO", density=7.1)],
        collimator_type="NONE",
        tof_bin_edges=[[petsird.BinEdges(edges=np.float32(tof_edges(physics) * MM_PER_PS))]],
        tof_resolution=[[physics.timing_resolution * MM_PER_PS]],
        event_energy_bin_edges=[petsird.BinEdges(edges=np.array(physics.energy_window, np.float32))],
        energy_resolution_at_511=[physics.energy_resolution],
        prompt_event_policy=petsird.CoincidencePolicy.REJECT_HIGHER_MULTIPLES,
        delayed_event_policy=petsird.CoincidencePolicy.REJECT_HIGHER_MULTIPLES,
        detection_efficiencies=_efficiencies(simulation),
    )
    return petsird.Header(scanner=scanner, exam=_exam())


def _exam() -> Any:
    start = petsird.DateTime.parse(_START)
    fdg = petsird.DICOMRadiopharmaceuticalInformation(
        radiopharmaceutical_start_date_time=start,
        radiopharmaceutical_stop_date_time=start,
        radiopharmaceutical_code_sequence=_snomed("35321007", "Fluorodeoxyglucose F^18^"),
        radionuclide_code_sequence=_snomed("77004003", "^18^Fluorine"),
    )
    return petsird.ExamInformation(
        modality="PT", start_of_study=start, start_of_acquisition=start, radiopharmaceuticals=[fdg]
    )


def _snomed(code: str, meaning: str) -> Any:
    return petsird.DICOMBasicCodeSequence(code_value=code, coding_scheme_designator="SCT", code_meaning=meaning)


def _geometry(scanner: BlockScanner) -> Any:
    """Crystals are twice as long as the depth at which photons stop, so that their centres are the LORs' ends."""
    size = np.array([scanner.pitch_around, -2 * scanner.depth, scanner.pitch_along], np.float32)
    corners = [(0, 0, 0), (0, 0, 1), (0, 1, 1), (0, 1, 0), (1, 0, 0), (1, 0, 1), (1, 1, 1), (1, 1, 0)]
    box = petsird.BoxShape(corners=[petsird.Coordinate(c=corner) for corner in size * np.array(corners, np.float32)])
    # The module is built at the top of the ring, where y is negative.
    across = (np.arange(scanner.crystals_around) - scanner.crystals_around / 2) * scanner.pitch_around
    along = (np.arange(scanner.crystals_along) - scanner.crystals_along / 2) * scanner.pitch_along
    elements = petsird.ReplicatedBoxSolidVolume(
        object=petsird.BoxSolidVolume(shape=box, material_id=0),
        transforms=[_transform(0, (x, -scanner.radius, z)) for x in across for z in along],
    )
    angles = np.deg2rad(scanner.rotation + 360 / scanner.blocks_around * np.arange(scanner.blocks_around))
    block_length = scanner.crystals_along * scanner.pitch_along
    shifts = (np.arange(scanner.blocks_along) - (scanner.blocks_along - 1) / 2) * block_length
    modules = petsird.ReplicatedDetectorModule(
        object=petsird.DetectorModule(detecting_elements=elements),
        transforms=[_transform(angle, (0, 0, z)) for angle in angles for z in shifts],
    )
    return petsird.ScannerGeometry(replicated_modules=[modules])


def _transform(angle: float, shift: tuple[float, float, float]) -> Any:
    """A turn about z in radians, and then a shift in mm."""
    turn = [[np.cos(angle), -np.sin(angle), 0], [np.sin(angle), np.cos(angle), 0], [0, 0, 1]]
    return petsird.RigidTransformation(matrix=np.column_stack([turn, shift]).astype(np.float32))


def _efficiencies(simulation: MonteCarloScan) -> Any:
    """A pair's trues are its efficiency times the line integral, in mm, of the annihilations per mm^3."""
    scanner = simulation.scanner
    detector = simulation.detector
    crystals = crystals_of_modules(scanner)
    group_of_offset: dict[tuple[int, int], int] = {}
    groups: list[Any] = []
    table: list[list[int]] = [[] for _ in crystals]
    for first, second in zip(*np.tril_indices(len(crystals)), strict=True):
        if not detector.in_coincidence(crystals[first, 0], crystals[second, 0]):
            table[first].append(-1)
            continue
        # Pairs of modules look alike if they are as far apart around the axis, and along it.
        around, along = np.divmod([first, second], scanner.blocks_along)
        offset = (around[0] - around[1], along[0] - along[1])
        if offset not in group_of_offset:
            group_of_offset[offset] = len(groups)
            values = _solid_angles(crystals[first], crystals[second], detector)
            groups.append(petsird.ModulePairEfficiencies(values=values.tolist(), sgid=len(groups)))
        table[first].append(group_of_offset[offset])
    area = scanner.pitch_around * scanner.pitch_along
    facing_pair = area**2 / (2 * np.pi * (2 * detector.distance) ** 2)
    return petsird.DetectionEfficiencies(
        method_description="The simulation's own: crystal efficiencies and solid angles",
        calibration_factor=STOPPED * photopeak_share(simulation.physics) ** 2 * facing_pair,
        detection_bin_efficiencies=[detector.efficiency.ravel()[crystals.ravel()].tolist()],
        module_pair_sgidlut=[[table]],
        module_pair_efficiencies_vectors=[[groups]],
    )


@njit(cache=True)
def _solid_angles(first: np.ndarray, second: np.ndarray, detector: Detector) -> np.ndarray:
    per_ring = detector.efficiency.shape[1]
    values = np.empty((len(first), len(second)))
    for i, j in np.ndindex(values.shape):
        values[i, j] = line_between(divmod(first[i], per_ring), divmod(second[j], per_ring), detector)[2]
    return values
