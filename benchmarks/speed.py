"""Every speed ratio in one run, which `make bench` starts. Close other programs first.

python benchmarks/speed.py [building] [applying] [stir] [planes] [volumes]
"""

import platform
import sys
import warnings

import numba
import speed_kernel
import speed_projection
import speed_stir

PARTS = {
    "building": speed_kernel.building,
    "applying": speed_kernel.applying,
    "stir": speed_stir.kosmaposl,
    "planes": speed_projection.planes,
    "volumes": speed_projection.volumes,
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(PARTS):
        sys.exit(f"unknown part {unknown.pop()}\n{__doc__}")
    warnings.filterwarnings("ignore", ".*(--norm|--dead-time)")
    print(f"{platform.platform(terse=True)}, {numba.get_num_threads()} threads")
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
