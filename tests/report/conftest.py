import os
import shutil

import numpy as np
import pytest

import pgdk_bridge as pb
from pgdk_bridge.simulate.phantoms import mouse_phantom
from pgdk_bridge.simulate.scan import simulate_scan

OFFLINE = "--disable-quic --no-first-run --disable-background-networking --disable-component-update --disable-sync"


@pytest.fixture(scope="package")
def phantom():
    return mouse_phantom(48)


@pytest.fixture(scope="package")
def scan(phantom):
    return simulate_scan(phantom.activity, phantom.frames, counts=5e6)


@pytest.fixture(scope="package")
def good(scan):
    return pb.reconstruct(scan, iterations=3, rounds=3, neighbours=30)


@pytest.fixture(scope="package")
def volume():
    """A 3D result with unequal sides and voxels, whose bright block moves along z with the frames."""
    image = np.zeros((12, 16, 20, 4), np.float32)
    image[2:10, 2:14, 2:18] = 1
    for frame in range(4):
        image[3:6, 8:12, 4 + 2 * frame : 10 + 2 * frame, frame] = 5
    osem = np.float32(image * np.random.default_rng(0).gamma(20, 1 / 20, image.shape))
    return pb.Result(
        image=image,
        osem=osem,
        kernel=pb.itepgd_kernel(osem, rounds=1, neighbours=20),
        frames=pb.Frames.parse("4x10"),
        grid=pb.Grid(image.shape[:3], (1, 1, 2)),
        provider=None,
        settings={"method": "itepgdk"},
        record={"counts": [1_000_000] * 4},
        sidecar={"Units": "Bq/mL"},
    )


@pytest.fixture(scope="package")
def browser():
    chromium, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (chromium and driver):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("chromium and chromedriver are not on PATH")
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    as_root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    for flag in ["--headless", "--disable-gpu", "--window-size=1150,1400", *OFFLINE.split(), *as_root]:
        options.add_argument(flag)
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as browser:
        yield browser
