"""Files of a small scanner in the mMR's formats, written from the formats' descriptions and not with the reader."""

from dataclasses import dataclass

import numpy as np

PROMPT = 1 << 30
TIME_TAG = 0b100 << 29
SINGLES_TAG = 0b101 << 29
RING_PITCH = 4.0625


@dataclass(frozen=True)
class Ring:
    rings: int
    views: int
    bins: int
    ring_difference: int
    radius: float

    @property
    def positions(self):
        return 2 * self.views

    def keys(self):
        return {
            "number of rings": self.rings,
            "%number of views": self.views,
            "%number of projections": self.bins,
            "%maximum ring difference": self.ring_difference,
            "gantry crystal radius (cm)": self.radius / 10,
            "distance between rings (cm)": RING_PITCH / 10,
        }

    def sinograms(self):
        """Ring 1 and ring 2 of each sinogram of span 1, in the order of segments 0, -1, +1, ..."""
        segments = [0, *(sign * size for size in range(1, self.ring_difference + 1) for sign in (-1, 1))]
        pairs = [(low + max(-s, 0), low + max(s, 0)) for s in segments for low in range(self.rings - abs(s))]
        return np.array(pairs).T

    def crystals(self, address):
        """Ring 1, position 1, ring 2 and position 2 of events."""
        sinogram, view, radial = np.unravel_index(address, (self.sinograms().shape[1], self.views, self.bins))
        t = radial - self.bins // 2
        ring_1, ring_2 = self.sinograms()[:, sinogram]
        return ring_1, (view + t // 2) % self.positions, ring_2, (view - (t + 1) // 2 + self.views) % self.positions

    @property
    def n_addresses(self):
        return self.sinograms().shape[1] * self.views * self.bins

    def addresses(self, ring_1, position_1, ring_2, position_2):
        """The address of each crystal pair, or -1."""
        table = np.full((self.rings, self.positions) * 2, -1, np.int32)
        every = np.arange(self.n_addresses)
        r1, c1, r2, c2 = self.crystals(every)
        table[r1, c1, r2, c2] = table[r2, c2, r1, c1] = every
        return table[ring_1, position_1, ring_2, position_2]

    def span_11_planes(self, ring_1, ring_2):
        """The plane of each ring pair in the sinogram of span 11, and the number of its planes."""
        n_segments = (self.ring_difference + 5) // 11
        segments = [0, *(sign * size for size in range(1, n_segments + 1) for sign in (-1, 1))]
        least = {segment: max(11 * abs(segment) - 5, 0) for segment in segments}
        starts = np.cumsum([0, *(2 * self.rings - 1 - 2 * least[segment] for segment in segments)])
        offset = np.zeros(2 * n_segments + 1, int)
        offset[segments] = starts[:-1] - list(least.values())
        return offset[np.round((ring_2 - ring_1) / 11).astype(int)] + ring_1 + ring_2, starts[-1]


MMR = Ring(rings=64, views=252, bins=344, ring_difference=60, radius=328.0)
SMALL = Ring(rings=16, views=54, bins=60, ring_difference=13, radius=70.3)

HEADER = {
    "!originating system": 2008,
    "%SMS-MI header name space": "PETLINK bin address",
    "name of data file": "Mustermann_Erika.l",
    "patient name": "Mustermann^Erika",
    "!patient ID": "X4711",
    "%study date (yyyy:mm:dd)": "2021:05:04",
    "%study time (hh:mm:ss GMT+00:00)": "10:00:00",
    "isotope name": "F-18",
    "isotope gamma halflife (sec)": 6586.2,
    "isotope branching factor": 0.97,
    "radiopharmaceutical": "FDG for Mustermann",
    "%patient orientation": "HFS",
    "PET data type": "Emission",
    "data format": "CoincidenceList",
    "%energy window lower level (keV) [1]": 430,
    "%energy window upper level (keV) [1]": 610,
    "%LM event and tag words format (bits)": 32,
    "%axial compression": 1,
}


def write_header(path, keys):
    lines = [f"{key}:={value}" for key, value in keys.items() if value is not None]
    path.write_text("\n".join(["!INTERFILE:=", *lines]) + "\n", "utf-8")


def write_list_mode(path, words, keys=(), ring=SMALL):
    np.asarray(words, "<u4").tofile(path)
    write_header(path.with_name(path.name + ".hdr"), HEADER | ring.keys() | dict(keys))
    return path


def timed(events, ticks, n_ticks):
    """The words of events in these milliseconds, with a tag before each millisecond and after the last."""
    words = np.concatenate([TIME_TAG | np.arange(n_ticks + 1), events])
    return words[np.argsort(np.concatenate([np.arange(n_ticks + 1), ticks]), kind="stable")].astype("<u4")


def random_words(n_events, n_ticks, seed=0, ring=SMALL):
    """Prompts and a fifth as many delays, spread evenly over the live bins and the time."""
    rng = np.random.default_rng(seed)
    address = rng.integers(1, ring.n_addresses, 2 * n_events)
    _, position_1, _, position_2 = ring.crystals(address)
    address = address[(position_1 % 9 > 0) & (position_2 % 9 > 0)][:n_events]
    return timed(address | PROMPT * (np.arange(n_events) % 6 > 0), rng.integers(n_ticks, size=n_events), n_ticks)


class Norm:
    """Uneven components, and the efficiency that they give to an event."""

    def __init__(self, ring=SMALL, seed=0):
        rng = np.random.default_rng(seed)
        self.ring = ring
        _, n_planes = ring.span_11_planes(0, 0)
        radial_rise = 1 + np.linspace(-1, 1, ring.bins) ** 2 / 2
        self.geometry = rng.uniform(0.9, 1.1, (2 * ring.rings - 1, ring.bins)) * radial_rise
        self.interference = rng.uniform(0.9, 1.1, (ring.bins, 9))
        self.crystals = rng.uniform(0.8, 1.2, (ring.rings, ring.positions)) * np.linspace(0.8, 1.2, ring.rings)[:, None]
        self.axial = rng.uniform(0.8, 1.2, n_planes)

    def efficiency(self, address):
        ring_1, position_1, ring_2, position_2 = self.ring.crystals(address)
        view, radial = np.divmod(address % (self.ring.views * self.ring.bins), self.ring.bins)
        pair = self.crystals[ring_1, position_1 - 1] * self.crystals[ring_2, position_2 - 1]
        pair = pair * (position_1 % 9 > 0) * (position_2 % 9 > 0)
        axial = self.axial[self.ring.span_11_planes(ring_1, ring_2)[0]]
        return self.geometry[ring_1 + ring_2, radial] * self.interference[radial, view % 9] * pair / axial

    def write(self, path, keys=(), dead_time=(0, 0)):
        dead_time = [*(np.full(self.ring.rings, constant) for constant in dead_time), np.zeros(9)]
        parts = [self.geometry, self.interference, self.crystals, self.axial, *dead_time, np.ones(len(self.axial))]
        np.concatenate([part.ravel() for part in parts]).astype("<f4").tofile(path)
        offsets = 4 * np.cumsum([0, *(part.size for part in parts[:-1])])
        header = {"!originating system": 2008, "!name of data file": path.name, "!PET data type": "normalization"}
        header |= {"%number of normalization components": len(parts)}
        header |= {f"data offset in bytes [{number}]": offset for number, offset in enumerate(offsets, 1)}
        write_header(path.with_name(path.name + ".hdr"), header | dict(keys))
        return path


def detected(points, rng, ring=SMALL, survival=None):
    """The addresses of photon pairs from these points, in mm with x across, y down and z along the rings.

    `survival(points, directions)` is each pair's chance to get through the object.
    """
    directions = rng.normal(size=points.shape)
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    kept = rng.random(len(points)) < (1 if survival is None else survival(points, directions))
    ends = []
    for distance in cylinder_crossings(points, directions, ring.radius + 7):
        x, y, z = (points + distance[:, None] * directions).T
        position = np.round(np.arctan2(x, -y) / (2 * np.pi) * ring.positions).astype(int) % ring.positions
        in_ring = np.floor(z / RING_PITCH + ring.rings / 2).clip(-1, ring.rings).astype(int)
        kept &= (position % 9 > 0) & (in_ring >= 0) & (in_ring < ring.rings)
        ends += [in_ring, position]
    address = ring.addresses(*(values[kept] for values in ends))
    return address[address >= 0]


def cylinder_crossings(points, directions, radius):
    """How far from each point its line meets a cylinder around the z axis, backwards and forwards."""
    across = (directions[:, :2] ** 2).sum(1)
    middle = -(points[:, :2] * directions[:, :2]).sum(1) / across
    half = np.sqrt(middle**2 + (radius**2 - (points[:, :2] ** 2).sum(1)) / across)
    return middle - half, middle + half
