"""PETSIRD files, written by the official package in any release, of scans that are simulated without a projector."""

import importlib.util
import json
import os
import sys
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial import KDTree

from pgdk_bridge.operators.providers import best_provider

# `make test` installs earlier releases there, each in a folder that is named by its number.
RELEASES = Path(os.environ.get("PGDK_TEST_PETSIRD_RELEASES") or Path(sys.prefix) / "petsird-releases")
PATIENT = ("Zebediah Quarrington", "ID-4711-XQ")
CRYSTAL_DEPTH = 10.0


@cache
def official(release=None):
    """The package `petsird` as it is installed, or in an earlier release."""
    if release is None:
        import petsird

        return petsird
    source = RELEASES / release / "petsird" / "__init__.py"
    if not source.exists():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"petsird {release} is not in {RELEASES}")
    spec = importlib.util.spec_from_file_location(f"petsird_{release.replace('.', '_')}", source)
    sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(sys.modules[spec.name])
    return sys.modules[spec.name]


def has_triangles(package):
    """Whether its tables are lower-triangular, as from release 0.10 on."""
    return hasattr(package.AliveTimeFractions(), "module_pair_alive_time_fractions")


@dataclass
class Ring:
    """One type of module: flat panels around the z axis."""

    n_modules: int
    across: int
    along: int
    pitch: float
    z: float
    energy_edges: tuple = (430.0, 650.0)
    radius: float = 80.0

    @property
    def n_energies(self):
        return len(self.energy_edges) - 1

    @property
    def per_module(self):
        return self.across * self.along

    def in_module(self):
        across, along = np.divmod(np.arange(self.per_module), self.along)
        y = (across - (self.across - 1) / 2) * self.pitch
        z = (along - (self.along - 1) / 2) * self.pitch
        return np.column_stack([np.zeros_like(y), y, z])

    def angles(self):
        return 2 * np.pi * np.arange(self.n_modules) / self.n_modules

    def centres(self):
        _, y, z = self.in_module().T
        flat = (self.radius + 1j * y) * np.exp(1j * self.angles())[:, None]
        return np.stack([flat.real, flat.imag, np.broadcast_to(z + self.z, flat.shape)], -1).reshape(-1, 3)


@dataclass
class Scanner:
    """Rings with random efficiencies. Detection bins are numbered through all rings."""

    rings: list
    tof_edges: np.ndarray = field(default_factory=lambda: np.linspace(-120, 120, 13))
    tof_fwhm: float = 30.0
    spread: float = 0.3
    calibration_factor: float = 1.0
    placement: np.ndarray = field(default_factory=lambda: np.eye(4))

    def __post_init__(self):
        rng = np.random.default_rng(1)
        self.centres = np.concatenate([ring.centres() for ring in self.rings])
        rows = []
        for number, ring in enumerate(self.rings):
            first_crystal = sum(earlier.n_modules * earlier.per_module for earlier in self.rings[:number])
            for own in range(ring.n_modules * ring.per_module * ring.n_energies):
                module, place = divmod(own, ring.per_module * ring.n_energies)
                rows.append((number, own, module, place, first_crystal + own // ring.n_energies))
        self.type, self.own_bin, self.module, self.place, self.crystal = np.array(rows).T
        self.of_bins = rng.uniform(1 - self.spread, 1 + self.spread, len(rows)).astype(np.float32)
        self.lookup = {}
        self.tables = {}
        for a, ring_a in enumerate(self.rings):
            for b, ring_b in enumerate(self.rings[: a + 1]):
                apart = np.abs(np.angle(np.exp(1j * (ring_a.angles()[:, None] - ring_b.angles()))))
                self.lookup[a, b] = np.where(apart > 1.3, (apart * 2).astype(int) % 3, -1)
                shape = (3, ring_a.per_module * ring_a.n_energies, ring_b.per_module * ring_b.n_energies)
                self.tables[a, b] = rng.uniform(1 - self.spread, 1 + self.spread, shape).astype(np.float32)

    @property
    def n_bins(self):
        return len(self.type)

    def efficiency(self, later, earlier):
        """Of pairs of detection bins, the higher number first."""
        result = np.zeros(len(later))
        for (a, b), lookup in self.lookup.items():
            is_of_types = (self.type[later] == a) & (self.type[earlier] == b)
            first, second = later[is_of_types], earlier[is_of_types]
            group = lookup[self.module[first], self.module[second]]
            in_table = self.tables[a, b][group, self.place[first], self.place[second]] * (group >= 0)
            result[is_of_types] = in_table * self.of_bins[first] * self.of_bins[second]
        return result

    def pairs(self):
        """All pairs of bins in coincidence, and their efficiency."""
        later, earlier = np.tril_indices(self.n_bins, -1)
        efficiency = self.efficiency(later, earlier)
        return later[efficiency > 0], earlier[efficiency > 0], efficiency[efficiency > 0]

    def ends(self, bins):
        return self.centres[self.crystal[bins]]

    def events(self, later, earlier, points, rng):
        """Rows of two bins and a TOF index, from where the pairs arose. TOF is (t1 - t2) c / 2."""
        paths = [np.linalg.norm(self.ends(bins) - points, axis=1) for bins in (later, earlier)]
        tof = (paths[0] - paths[1]) / 2 + rng.normal(0, self.tof_fwhm / 2.3548, len(points))
        index = np.searchsorted(self.tof_edges, tof) - 1
        return np.column_stack([later, earlier, index])[(index >= 0) & (index < len(self.tof_edges) - 1)]


def one_ring(**changes):
    return Scanner([Ring(16, 6, 4, 5.0, 0.0)], **changes)


def two_rings(**changes):
    """The first has two energy bins."""
    return Scanner(
        [Ring(16, 6, 3, 5.0, -7.5, (430.0, 500.0, 650.0)), Ring(12, 7, 2, 6.0, 6.0, (500.0, 650.0))], **changes
    )


def point_events(scanner, point, n_tried, rng):
    """Photon pairs in all directions that reach the rings, each given to the nearest crystal."""
    angle = rng.uniform(0, 2 * np.pi, n_tried)
    direction = np.column_stack([np.cos(angle), np.sin(angle), rng.uniform(-0.2, 0.2, n_tried)])
    along = direction[:, :2] @ point[:2]
    half_chord = np.sqrt(along**2 + scanner.rings[0].radius ** 2 - np.dot(point[:2], point[:2]))
    hits = np.stack([point + direction * (sign * half_chord - along)[:, None] for sign in (1, -1)])
    low = min(ring.z - ring.along * ring.pitch / 2 for ring in scanner.rings)
    high = max(ring.z + ring.along * ring.pitch / 2 for ring in scanner.rings)
    hits = hits[:, ((hits[..., 2] > low) & (hits[..., 2] < high)).all(0)]
    crystals = KDTree(scanner.centres).query(hits)[1]
    first_bin = np.searchsorted(scanner.crystal, crystals)
    bins = first_bin + rng.integers(np.bincount(scanner.crystal)[crystals])
    later, earlier = bins.max(0), bins.min(0)
    is_kept = rng.random(len(later)) * (1 + scanner.spread) ** 3 < scanner.efficiency(later, earlier)
    return scanner.events(later[is_kept], earlier[is_kept], np.tile(point, (is_kept.sum(), 1)), rng)


def chords(start, end, radius, middle=(0, 0)):
    """Where lines enter and leave an endless cylinder along z, from 0 at their start to 1 at their end."""
    offset = start[:, :2] - middle
    step = (end - start)[:, :2]
    squared = (step**2).sum(1)
    nearest = -(offset * step).sum(1) / squared
    half = np.sqrt(np.maximum(nearest**2 - ((offset**2).sum(1) - radius**2) / squared, 0))
    return nearest - half, nearest + half


def cylinder_events(scanner, level, rng, *, radius=30.0, middle=(0, 0), mu=0.0, alive=None):
    """Poisson counts of a cylinder: `level` times efficiency times chord, less attenuation and dead time."""
    later, earlier, efficiency = scanner.pairs()
    start, end = scanner.ends(later), scanner.ends(earlier)
    enters, leaves = chords(start, end, radius, middle)
    length = (leaves - enters) * np.linalg.norm(end - start, axis=1)
    expected = level * efficiency * length * np.exp(-mu * length) * (1 if alive is None else alive(later, earlier))
    pair = np.repeat(np.arange(len(later)), rng.poisson(expected))
    points = start[pair] + (end - start)[pair] * rng.uniform(enters[pair], leaves[pair])[:, None]
    return scanner.events(later[pair], earlier[pair], points, rng)


def random_events(scanner, expected, rng):
    """`expected(later, earlier)` counts on each pair of bins in coincidence, even in TOF."""
    later, earlier, _ = scanner.pairs()
    pair = np.repeat(np.arange(len(later)), rng.poisson(np.broadcast_to(expected(later, earlier), later.shape)))
    tof = rng.uniform(scanner.tof_edges[0], scanner.tof_edges[-1], len(pair))
    return np.column_stack([later[pair], earlier[pair], np.searchsorted(scanner.tof_edges, tof) - 1])


class Writer:
    """Makes the header and the blocks of a scanner's file with one release of the official package."""

    def __init__(self, scanner, release=None):
        self.scanner = scanner
        self.package = official(release)
        self.is_new = has_triangles(self.package)
        self.header = self.package.Header(scanner=self._scanner_information(), exam=self._exam())

    def write(self, path, blocks, *, in_one_run=True):
        with self.package.BinaryPETSIRDWriter(str(path)) as writer:
            writer.write_header(self.header)
            writer.write_time_blocks(list(blocks) if in_one_run else iter(blocks))
        return path

    def events(self, start, stop, prompts, delays=None, **others):
        lists = {"prompt_events": self._lists(prompts), "delayed_events": [] if delays is None else self._lists(delays)}
        return self.block("EventTimeBlock", start, stop, **lists, **others)

    def dead_time(self, start, stop, of_bins=None, of_modules=None):
        """`of_modules(a, b)` gives the matrix of two types."""
        types = range(len(self.scanner.rings))
        fractions = self.package.AliveTimeFractions()
        if of_bins is not None:
            fractions.singles_alive_time_fractions = [np.float32(of_bins[self.scanner.type == a]) for a in types]
        if of_modules is not None and self.is_new:
            fractions.module_pair_alive_time_fractions = self._by_types(
                lambda a, b: _wrapped(self._matrix(of_modules(a, b), is_triangle=a == b))
            )
        elif of_modules is not None:
            fractions.module_coincidence_alive_time_fractions = self._by_types(
                lambda a, b: np.float32(of_modules(a, b))
            )
        return self.block("DeadTimeTimeBlock", start, stop, alive_time_fractions=fractions)

    def bed(self, start, matrix):
        return self.block("BedMovementTimeBlock", start, start, transform=self.transform(matrix))

    def gantry(self, start, matrix):
        moved = self.transform(matrix)
        given = {"transforms": [moved] * len(self.scanner.rings)} if self.is_new else {"transform": moved}
        return self.block("GantryMovementTimeBlock", start, start, **given)

    def block(self, kind, start, stop, **fields):
        interval = self.package.TimeInterval(start=start, stop=stop)
        return getattr(self.package.TimeBlock, kind)(getattr(self.package, kind)(time_interval=interval, **fields))

    def transform(self, matrix):
        return self.package.RigidTransformation(matrix=np.ascontiguousarray(np.asarray(matrix)[:3], np.float32))

    def _lists(self, rows):
        scanner = self.scanner

        def of_types(a, b):
            own = rows[(scanner.type[rows[:, 0]] == a) & (scanner.type[rows[:, 1]] == b)]
            pairs = zip(scanner.own_bin[own[:, :2]].tolist(), own[:, 2].tolist(), strict=True)
            return [self.package.CoincidenceEvent(detection_bins=bins, tof_idx=index) for bins, index in pairs]

        return self._by_types(of_types)

    def _by_types(self, entry):
        types = range(len(self.scanner.rings))
        return [[entry(a, b) for b in (range(a + 1) if self.is_new else types)] for a in types]

    def _matrix(self, values, *, is_triangle=False):
        if not self.is_new:
            return np.ascontiguousarray(values)
        return [row[: number + 1] if is_triangle else row for number, row in enumerate(values.tolist())]

    def _scanner_information(self):
        package, scanner = self.package, self.scanner
        tof_edges = package.BinEdges(edges=np.float32(scanner.tof_edges))
        return package.ScannerInformation(
            model_name="Test rings",
            scanner_geometry=package.ScannerGeometry(replicated_modules=list(map(self._modules, scanner.rings))),
            tof_bin_edges=self._by_types(lambda a, b: tof_edges),
            tof_resolution=self._by_types(lambda a, b: scanner.tof_fwhm),
            event_energy_bin_edges=[package.BinEdges(edges=np.float32(ring.energy_edges)) for ring in scanner.rings],
            energy_resolution_at_511=[0.12] * len(scanner.rings),
            detection_efficiencies=self._efficiencies(),
        )

    def _modules(self, ring):
        """The box has a corner at 0, as in the official example, and each element's transform makes up for that."""
        package = self.package
        size = np.array([CRYSTAL_DEPTH, ring.pitch, ring.pitch])
        corners = [package.Coordinate(c=np.float32(size * corner)) for corner in np.ndindex(2, 2, 2)]
        elements = package.ReplicatedBoxSolidVolume(
            object=package.BoxSolidVolume(shape=package.BoxShape(corners=corners)),
            transforms=[self.transform(shifted(centre - size / 2)) for centre in ring.in_module()],
        )
        placed = [self.scanner.placement @ turned(angle) @ shifted([ring.radius, 0, ring.z]) for angle in ring.angles()]
        module = package.DetectorModule(detecting_elements=elements)
        return package.ReplicatedDetectorModule(object=module, transforms=list(map(self.transform, placed)))

    def _efficiencies(self):
        package, scanner = self.package, self.scanner

        def lookup(a, b):
            values = scanner.lookup[a, b] if a >= b else scanner.lookup[b, a].T
            return self._matrix(np.int32(values), is_triangle=a == b)

        def tables(a, b):
            values = scanner.tables[a, b] if a >= b else scanner.tables[b, a].transpose(0, 2, 1)
            return [package.ModulePairEfficiencies(values=self._matrix(t), sgid=n) for n, t in enumerate(values)]

        of_bins = [scanner.of_bins[scanner.type == a] for a in range(len(scanner.rings))]
        has_factor = hasattr(package.DetectionEfficiencies(), "calibration_factor")  # from release 0.8 on
        return package.DetectionEfficiencies(
            **({"calibration_factor": scanner.calibration_factor} if has_factor else {}),
            detection_bin_efficiencies=[values.tolist() if self.is_new else values for values in of_bins],
            module_pair_sgidlut=self._by_types(lookup),
            module_pair_efficiencies_vectors=self._by_types(tables),
        )

    def _exam(self):
        package = self.package
        name, patient_id = PATIENT
        started = 1_750_000_000 * 10**9
        exam = package.ExamInformation(start_of_acquisition=package.DateTime(started))
        if hasattr(exam, "subject"):
            exam.subject = package.Subject(name=name, id=patient_id)
        if hasattr(exam, "patient"):
            exam.patient = package.DICOMPatientInformation(patient_id=patient_id, patients_weight=70.0)
            tracer = package.DICOMRadiopharmaceuticalInformation(
                radiopharmaceutical_start_date_time=package.DateTime(started - 30 * 10**9),
                radionuclide_total_dose=185.0,
                radiopharmaceutical_code_sequence=package.DICOMBasicCodeSequence(code_meaning=f"FDG for {patient_id}"),
                radionuclide_code_sequence=package.DICOMBasicCodeSequence(code_meaning="^18^Fluorine"),
            )
            exam.radiopharmaceuticals = [tracer]
        return exam


def _wrapped(rows):
    array = np.empty(1, object)
    array[0] = rows
    return array


def shifted(mm):
    matrix = np.eye(4)
    matrix[:3, 3] = mm
    return matrix


def turned(angle):
    matrix = np.eye(4)
    matrix[:2, :2] = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
    return matrix


def has_tof():
    return best_provider().name != "portable"


def write_small_scan(path, release=None, level=0.01):
    """Two seconds of a cylinder, with all that a file needs to load without a warning."""
    scanner = Scanner([Ring(8, 4, 2, 8.0, 0.0, radius=45.0)], tof_edges=np.linspace(-120, 120, 13 if has_tof() else 2))
    writer = Writer(scanner, release)
    rng = np.random.default_rng(0)
    blocks = [writer.dead_time(0, 2000, np.full(scanner.n_bins, 0.9))]
    for start in range(0, 2000, 500):
        delays = random_events(scanner, lambda *_: 0.01, rng)
        blocks.append(writer.events(start, start + 500, cylinder_events(scanner, level, rng, radius=15), delays))
    return writer.write(path, blocks)


def encoded(number):
    low, rest = number & 127, number >> 7
    return bytes([low]) if not rest else bytes([low | 128]) + encoded(rest)


def with_schema(path, change):
    """The file with another schema and the same bytes after it."""
    old = official().PETSIRDWriterBase.schema.encode()
    schema = json.loads(old)
    change(schema, {definition["name"]: definition for definition in schema["types"]})
    new = json.dumps(schema).encode()
    path.write_bytes(path.read_bytes().replace(encoded(len(old)) + old, encoded(len(new)) + new))
    return path
