"""The scanners whose simulated scans are written as Inveon files."""

from ...scanners.cylindrical.geometry import BlockScanner

SCANNERS = {
    "inveon": BlockScanner(
        blocks_around=16,
        crystals_around=20,
        blocks_along=4,
        crystals_along=20,
        pitch_around=1.63,
        pitch_along=1.592,
        radius=80.54,
        depth=4.584,
        rotation=11.25,
    ),
    # Made up: crystals twice as large in a ring that just holds a mouse, so its sinograms are 70 times smaller.
    "small": BlockScanner(
        blocks_around=12,
        crystals_around=8,
        blocks_along=4,
        crystals_along=8,
        pitch_around=3.26,
        pitch_along=3.184,
        radius=46.0,
        depth=4.5,
        rotation=15.0,
    ),
}
