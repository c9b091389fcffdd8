"""With a real scheduler and worker processes, all on loopback."""

import http.client
import json
import os
import socket
import ssl
import subprocess
import sys
import time
from pathlib import Path

import distributed
import numpy as np
import psutil
import pytest
from helpers import NM10, cells, flickering, membranes, quiet

import napari_emseg
from napari_emseg import InputError, Project, Volume, read_volume, write_volume
from napari_emseg.cli import main
from napari_emseg.pipeline.blockwise import cluster
from napari_emseg.pipeline.blockwise.cluster import embedded

pytestmark = pytest.mark.xdist_group("cluster")
SEGMENT = ["segment", "in.zarr:raw", "--boundaries", "in.zarr:walls", "--block", "24,64,16"]


@pytest.fixture(scope="module")
def inputs(raw, truth, tmp_path_factory):
    folder = tmp_path_factory.mktemp("cluster")
    for name, data in {"raw": raw, "walls": 0.8 * membranes(truth), "truth": truth}.items():
        write_volume(f"{folder}/in.zarr:{name}", Volume(data, NM10))
    return folder


@pytest.fixture(scope="module")
def segment(inputs):
    raw, walls = (read_volume(f"{inputs}/in.zarr:{name}", lazy=True) for name in ("raw", "walls"))
    return lambda **more: napari_emseg.segment(raw, boundaries=walls, block=(24, 64, 16), **more)


@pytest.fixture(scope="module")
def undisturbed(segment):
    return segment(progress=quiet)


@pytest.fixture(scope="module")
def scheduler():
    """A user's own cluster, with dask's defaults."""
    where = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, **where) as own:
        yield own.scheduler_address


@pytest.fixture(scope="module")
def ours():
    """A client of the cluster of `workers`."""
    with (
        embedded(1) as (address, security, _),
        distributed.Client(address, security=security, set_as_default=False) as client,
    ):
        client.wait_for_workers(1)
        yield client


def worker_of(client):
    return next(iter(client.scheduler_info()["workers"].items()))


@pytest.mark.parametrize("keys", ["no TLS", "none", "its own"])
def test_a_client_without_the_keys_is_turned_away(ours, keys):
    async def ask(address, context):
        address = address if context else address.replace("tls:", "tcp:")
        async with distributed.rpc(
            address, connection_args={"ssl_context": context}, timeout=0.3
        ) as peer:
            return await peer.identity()

    def context_of(security):
        context = security.get_connection_args("client")["ssl_context"]
        context.verify_mode = ssl.CERT_NONE  # so that only the server can refuse
        return context

    bare = ssl.create_default_context()
    bare.check_hostname, bare.verify_mode = False, ssl.CERT_NONE
    stranger = {
        "no TLS": None,
        "none": bare,
        "its own": context_of(distributed.Security.temporary()),
    }
    worker, about = worker_of(ours)
    for address in (ours.scheduler.address, worker, about["nanny"]):
        with pytest.raises(OSError, match="before comm was established"):
            ours.sync(ask, address, stranger[keys])
    assert ours.sync(ask, worker, context_of(ours.security))["type"] == "Worker"


def test_the_open_http_ports_serve_nothing(ours):
    for about in (ours.scheduler_info(), worker_of(ours)[1]):
        connection = http.client.HTTPConnection("127.0.0.1", about["services"]["dashboard"])
        connection.request("GET", "/sitemap.json")
        assert json.load(connection.getresponse())["paths"] == ["/sitemap.json"]
        connection.close()


@pytest.mark.skipif(os.name != "posix", reason="reads POSIX permissions")
def test_no_other_user_can_read_the_key(ours):
    command = psutil.Process(ours.submit(os.getppid).result()).cmdline()
    assert not any("PRIVATE KEY" in word for word in command)
    (key,) = (Path(word.split("=", 1)[1]) for word in command if word.startswith("--tls-key="))
    assert "PRIVATE KEY" in key.read_text()
    assert not (key.stat().st_mode | key.parent.stat().st_mode) & 0o077


def test_a_killed_worker_changes_nothing_and_only_loopback_is_listened_on(segment, undisturbed):
    me, listening, killed = psutil.Process(), set(), []
    before = set(me.children(recursive=True))

    def kill_a_worker(report):
        cutting = report.stage == "Cutting fragments" and report.fraction > 0 and not killed
        merging = report.stage == "Merging fragments, level 1 of 2" and len(killed) == 1
        if not (cutting or merging):
            return
        started = set(me.children(recursive=True)) - before
        for process in (me, *started):
            sockets = process.net_connections()
            listening.update(s.laddr.ip for s in sockets if s.status == psutil.CONN_LISTEN)
        workers = [process for process in started if "spawn_main" in " ".join(process.cmdline())]
        assert len(workers) == 2 or merging
        killed.append(max(workers, key=lambda process: process.memory_info().rss))
        killed[-1].kill()

    assert np.array_equal(segment(workers=2, progress=kill_a_worker), undisturbed)
    assert len(killed) == 2
    assert listening == {"127.0.0.1"}
    assert set(me.children(recursive=True)) <= before


def test_a_killed_run_resumes_to_the_same_result(
    inputs, scheduler, undisturbed, monkeypatch, capsys
):
    monkeypatch.chdir(inputs)
    command = [*SEGMENT, "-o", "out.zarr", "--scheduler", scheduler]
    with subprocess.Popen([sys.executable, "-m", "napari_emseg", *command]) as run:
        while run.poll() is None and not list(inputs.glob("*-work/done/pieces/*.npz")):
            time.sleep(0.01)
        run.kill()
    assert not (inputs / "out.zarr").exists()
    assert main(command) == 0
    assert "resuming from" in capsys.readouterr().err
    assert np.array_equal(read_volume("out.zarr").data, undisturbed)


def test_the_other_commands_give_on_a_cluster_what_they_give_here(
    inputs, scheduler, raw, truth, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    np.save("raw.npy", raw[:8, :32, :32])
    np.save("flicker.npy", flickering((9, 40, 48))[1])
    np.save("labels.npy", labels := cells(truth.shape, 5, 0))
    with Project.create("p.emseg", Volume(labels, NM10)) as project:
        project.split([(0, 0, 0)], [(1, 1, 1)])
    printed = []
    for name, where in {"here": [], "there": ["--scheduler", scheduler]}.items():
        for command in (
            ["predict", "raw.npy", "-o", f"{name}.zarr:predicted", "--block", "8,16,32"],
            ["restore", "flicker.npy", "-o", f"{name}.zarr:restored", "--block", "4,4,4"],
            ["export", "p.emseg", "-o", f"{name}.zarr:exported"],
            ["export", "p.emseg", "-o", f"{name}.swc"],
            ["evaluate", "labels.npy", f"{inputs}/in.zarr:truth", "--block", "12,32,32", "--json"],
        ):
            assert main([*command, *where]) == 0
        printed.append(capsys.readouterr().out.splitlines()[-1])
    for part in ("predicted", "restored", "exported"):
        here, there = (read_volume(f"{name}.zarr:{part}").data for name in ("here", "there"))
        assert here.std() > 0
        np.testing.assert_allclose(there, here, atol=0.02)
    assert (tmp_path / "there.swc").read_text() == (tmp_path / "here.swc").read_text()
    assert printed[0] == printed[1]


def test_a_workers_refusal_reaches_the_user(scheduler, tmp_path):
    stack = flickering((9, 40, 48))[1]
    stack[5, 6, 7] = np.nan
    np.save(tmp_path / "raw.npy", stack)
    with pytest.raises(InputError, match=r"NaN.*\(5, 6, 7\)"):
        napari_emseg.restore(read_volume(tmp_path / "raw.npy", lazy=True), scheduler=scheduler)


def test_an_absent_scheduler_is_named(raw, monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        with pytest.raises(InputError, match=f"no scheduler answers at {address}"):
            napari_emseg.restore(raw, scheduler=address)
