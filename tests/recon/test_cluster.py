"""A real Dask cluster of two processes on loopback."""

import os
import signal
import socket
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from conformance import stack
from small_scans import archive, write_archive

import pgdk_bridge as pb
from pgdk_bridge.core.progress import listening
from pgdk_bridge.io.stored.archive import scan_from_arrays
from pgdk_bridge.recon.execution import executors as spread
from pgdk_bridge.recon.execution import memory

OPTIONS = {"psf": 1.5, "rounds": 2}


@pytest.fixture(scope="module")
def client():
    distributed = stack("distributed")
    with (
        distributed.LocalCluster(2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def serial():
    return pb.reconstruct(scan_from_arrays(archive()), **OPTIONS).image


def test_the_command_spreads_frames_and_gives_the_serial_image(client, serial, pgdk, tmp_path):
    flags = "--psf", 1.5, "--rounds", 2, "--scheduler", client.scheduler.address
    assert pgdk("reconstruct", write_archive(tmp_path / "scan.npz"), "-o", tmp_path / "out", *flags).code == 0
    np.testing.assert_array_equal(nib.load(tmp_path / "out/pet.nii.gz").get_fdata(), serial)
    assert all(client.run(lambda dask_worker: dask_worker.state.executed_count).values())
    assert not any(client.run(lambda dask_worker: [name for name in dask_worker.plugins if "pgdk" in name]).values())


def test_the_kernel_is_sent_once_for_many_batches(client, serial, monkeypatch):
    pickled = []
    monkeypatch.setattr(memory, "_LARGEST_BATCH_BYTES", 1)
    monkeypatch.setattr(pb.Kernel, "__getstate__", lambda self: pickled.append(1) or self.__dict__, raising=False)
    np.testing.assert_array_equal(pb.reconstruct(scan_from_arrays(archive()), executor=client, **OPTIONS).image, serial)
    assert len(pickled) == 1


def test_a_worker_that_is_killed_costs_nothing_but_time(client, serial, monkeypatch):
    monkeypatch.setattr(memory, "_LARGEST_BATCH_BYTES", 1)
    victims = [next(iter(client.run(os.getpid).values()))]

    def kill_after_the_first_kem_frame(label, _total):
        return lambda _done: "with the kernel" in label and victims and os.kill(victims.pop(), signal.SIGKILL)

    with listening(kill_after_the_first_kem_frame):
        result = pb.reconstruct(scan_from_arrays(archive()), executor=client, **OPTIONS)
    assert not victims
    np.testing.assert_array_equal(result.image, serial)


@pytest.mark.parametrize("moment", ["is sent the kernel", "sends its frames", "is told to drop the kernel"])
def test_the_others_go_on_whenever_a_worker_dies(client, tmp_path, monkeypatch, moment):
    from pgdk_bridge.recon.execution import cluster

    life, caller = tmp_path / "life", os.getpid()
    life.touch()

    # These are local, so they travel by value. The one worker that removes the file dies.
    def die_if(now, value=None):
        if now == moment and os.getpid() != caller:
            try:
                Path(life).unlink()
            except FileNotFoundError:
                return value
            os.kill(os.getpid(), signal.SIGKILL)
        return value

    class Shared:
        def __reduce__(self):
            return die_if, ("is sent the kernel", 10)

    class Frames(int):
        def __reduce__(self):
            return int, (die_if("sends its frames", int(self)),)

    class Resident(cluster._Resident):
        def teardown(self, worker):
            die_if("is told to drop the kernel")

    monkeypatch.setattr(cluster, "_Resident", Resident)
    client.wait_for_workers(2)
    finished = cluster.DaskWorkers(client).each(lambda shared, item: Frames(shared + item), Shared(), range(4))
    assert dict(finished) == {0: 10, 1: 11, 2: 12, 3: 13} and not life.exists()
    assert not [name for name in client.cluster.scheduler.worker_plugins if "pgdk" in name]


def test_frames_that_kill_every_worker_are_blamed_on_memory(client, monkeypatch):
    from pgdk_bridge.recon.execution.cluster import DaskWorkers

    monkeypatch.setattr(client.cluster.scheduler, "allowed_failures", 0)
    client.wait_for_workers(2)
    with pytest.raises(OSError, match="smaller --memory"):
        list(DaskWorkers(client).each(lambda *_: os.kill(os.getpid(), signal.SIGKILL), None, [0]))


def test_inveon_events_on_disk_reach_the_workers(client, tmp_path):
    from pgdk_bridge.simulate.inveon.phantoms import cylinder
    from pgdk_bridge.simulate.inveon.scan import SCANNERS
    from pgdk_bridge.simulate.inveon.study import StudyWriter
    from pgdk_bridge.simulate.monte_carlo.acquisition import MonteCarloScan
    from pgdk_bridge.simulate.monte_carlo.physics import Physics

    frames = pb.Frames.parse("3x10")
    StudyWriter(MonteCarloScan(cylinder(frames), SCANNERS["small"], Physics(), 5e4, seed=4), tmp_path, "c").write(
        [".lst"]
    )
    with pytest.warns(pb.InputWarning):
        scan = pb.load(tmp_path / "c.lst", frames=frames, voxel_size=(3, 3, 3))
    serial, spread_out = (pb.reconstruct(scan, rounds=1, iterations=1, executor=e).image for e in (None, client))
    np.testing.assert_array_equal(spread_out, serial)


def test_a_projector_that_cannot_be_sent_is_refused(client):
    with socket.socket() as unsendable:
        functions = lambda x: x.ravel() + 0 * unsendable.fileno(), lambda y: y.reshape(4, 4)
        P = pb.as_operator(functions, in_shape=(4, 4), out_shape=(16,))
        with pytest.raises(pb.InputError, match="cannot be sent to workers"):
            pb.reconstruct(pb.SinogramScan(P, np.ones((16, 3)), pb.Frames.parse("3x1")), executor=client)


def test_an_address_without_a_scheduler(monkeypatch):
    stack("distributed")
    monkeypatch.setattr(spread, "_CONNECT_S", 0.5)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        with pytest.raises(pb.InputError, match="no Dask scheduler answers"):
            pb.reconstruct(scan_from_arrays(archive()), scheduler=f"tcp://127.0.0.1:{closed.getsockname()[1]}")


def test_workers_take_whole_replicates(client, monkeypatch):
    options = {"method": "kernel", "iterations": 1, "replicates": 3, "hold_out": 0}
    alone = pb.reconstruct(scan_from_arrays(archive()), **options).replicates
    monkeypatch.setattr(pb.SinogramScan, "resampled", None)  # in this process only
    np.testing.assert_array_equal(
        pb.reconstruct(scan_from_arrays(archive()), executor=client, **options).replicates, alone
    )
