import base64
import json
import pickle
import time
import traceback
from collections import Counter

import numpy as np
import pytest
import tensorstore
import zarr
from loopback import serving

from napari_emseg import InputError, InputWarning, Volume, read_volume, write_volume
from napari_emseg.io.volumes import addresses
from napari_emseg.io.volumes.addresses import located, without_credentials

VOXELS = np.random.default_rng(0).integers(1, 255, (24, 40, 56), np.uint8)
SHARDS = {"@type": "neuroglancer_uint64_sharded_v1", "hash": "murmurhash3_x86_128"}
SHARDS |= {"preshift_bits": 0, "minishard_bits": 1, "shard_bits": 1}
PART = np.s_[9:15, 10:30, 17:31]


@pytest.fixture
def server(tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(addresses, "FIRST_DELAY_S", 0.001)
    with serving(tmp_path) as running:
        yield running


def precomputed(path, voxels=VOXELS, **more):
    """As another program writes it, from x, y, z = 300, 200, 100, in two levels."""
    for step in (1, 2):
        part = voxels[:, ::step, ::step].T
        scale = {"size": part.shape, "resolution": [4 * step, 4 * step, 40], "encoding": "raw"}
        scale |= {"voxel_offset": [300 // step, 200 // step, 100], "chunk_size": [16, 16, 8]}
        spec = {"driver": "neuroglancer_precomputed", "kvstore": f"file://{path}/"}
        spec["multiscale_metadata"] = {"data_type": "uint8", "num_channels": 1, "type": "image"}
        store = tensorstore.open(spec | {"scale_metadata": scale | more}, create=True).result()
        store[..., 0] = part


def n5(path):
    for level, step in enumerate((1, 2)):
        part = VOXELS[:, ::step, ::step].T
        metadata = {"blockSize": [16, 16, 8], "downsamplingFactors": [step, step, 1]}
        spec = {"driver": "n5", "kvstore": f"file://{path}/s{level}", "metadata": metadata}
        tensorstore.open(spec, create=True, shape=part.shape, dtype="uint8").result()[...] = part
    (path / "attributes.json").write_text(json.dumps({"resolution": [4, 4, 40]}))


def ome(path, version, **more):
    group, datasets = zarr.open_group(path, mode="w", zarr_format=version), []
    for level, step in enumerate((1, 2)):
        group.create_array(str(level), data=VOXELS[:, ::step, ::step], chunks=(8, 16, 16), **more)
        steps = [{"type": "scale", "scale": [40, 4 * step, 4 * step]}]
        steps += [{"type": "translation", "translation": [4000, 800, 1200]}]
        datasets.append({"path": str(level), "coordinateTransformations": steps})
    axes = [{"name": axis, "type": "space", "unit": "nanometer"} for axis in "zyx"]
    image = {"multiscales": [{"axes": axes, "datasets": datasets}]}
    group.attrs.update(image if version == 2 else {"ome": image})


STORES = {
    "precomputed": precomputed,
    "precomputed in shards": lambda path: precomputed(path, sharding=SHARDS),
    "zarr 2": lambda path: ome(path, 2),
    "zarr 3": lambda path: ome(path, 3),
    "zarr 3 in shards": lambda path: ome(path, 3, shards=(24, 32, 32)),
    "n5": n5,
}


@pytest.mark.parametrize("kind", STORES)
def test_a_box_of_any_level_is_the_same_here_and_there(server, tmp_path, kind):
    STORES[kind](tmp_path / "em data")
    first = np.array((0, 0, 0) if kind == "n5" else (100, 200, 300))
    for name in (tmp_path / "em data", f"{server.url}/em%20data"):
        for level, step in enumerate([(1, 1, 1), (1, 2, 2)]):
            start, size = first // step + (9, 3, 17), np.multiply((40, 4, 4), step)
            box = list(zip(start, start + np.array((6, 15, 10)), strict=True))
            part = read_volume(name, box=box, level=level)
            assert np.array_equal(part.data, VOXELS[:, :: step[1], :: step[2]][9:15, 3:18, 17:27])
            assert part.voxel_size == tuple(size)
            assert part.offset == tuple(start * size)
        with pytest.raises(InputError, match=r"no level 2; set `level` to 0 or 1"):
            read_volume(name, level=2)
    assert np.array_equal(read_volume(f"{server.url}/em data/").data, VOXELS)
    assert all(path.startswith("/em data/") for path in server.asked)


@pytest.mark.parametrize("kind", ["precomputed", "zarr 3", "n5"])
def test_only_the_chunks_under_the_box_are_fetched_and_each_once(server, tmp_path, kind):
    STORES[kind](tmp_path / "a")
    lazy = read_volume(f"{server.url}/a", lazy=True)
    assert not server.chunks_asked()
    assert np.array_equal(pickle.loads(pickle.dumps(lazy.data))[PART], VOXELS[PART])
    assert sorted(Counter(server.chunks_asked()).values()) == [1, 1]


def test_of_a_shard_only_ranges_are_fetched(server, tmp_path):
    precomputed(tmp_path / "a", sharding=SHARDS)
    read_volume(f"{server.url}/a", box="100:108,200:216,300:316")
    assert server.sent < 8 * 16 * 16 + 2500
    server.ranges = False
    with pytest.raises(InputError, match="range requests"):
        read_volume(f"{server.url}/a")


@pytest.mark.parametrize(
    "spelling",
    [
        "zarr://{}/s.zarr/em",
        "zarr3://{}/s.zarr/em/",
        "{}/s.zarr/em/|zarr3:",
        "{}/s.zarr/|zarr:em",
        " {}/s.zarr:em\n",
        "{}/s.zarr/em/zarr.json",
        "{}/s.zarr/em/0",
    ],
)
def test_spellings(server, tmp_path, spelling):
    zarr.open_group(tmp_path / "s.zarr", mode="w")
    ome(tmp_path / "s.zarr/em", 3)
    part = read_volume(spelling.format(server.url), box="109:115,210:230,317:331")
    assert np.array_equal(part.data, VOXELS[PART])
    assert part.voxel_size == (40, 4, 4)


@pytest.mark.parametrize(
    ("name", "host", "path"),
    [
        ("precomputed://gs://lab/em/v1", "storage.googleapis.com", "/lab/em/v1/"),
        ("gs://lab/em/|neuroglancer-precomputed:", "storage.googleapis.com", "/lab/em/"),
        ("n5://s3://lab/a.n5/em", "lab.s3.amazonaws.com", "/a.n5/em/"),
        ("s3://lab.org/a.zarr/|zarr2:em", "s3.amazonaws.com", "/lab.org/a.zarr/em/"),
        ("s3+https://store.invalid/lab/em", "store.invalid", "/lab/em/"),
    ],
)
def test_a_bucket_is_plain_https_with_no_lookup_of_credentials(name, host, path):
    """By the spec alone: nothing is opened."""
    address = located(name)
    spec = {"driver": "http", "base_url": f"https://{host}", "path": path, "headers": []}
    assert address.connection.kvstore(address.path) == spec


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("graphene://{}/a", "kind that cannot be read"),
        ("precomputed://middleauth+{}/a", "kind that cannot be read"),
        ("{}/a.zip|zip:|zarr3:", "kind that cannot be read"),
        ('{}/#!{{"layers":[]}}', "link to a view"),
        ("http://", "no valid address"),
        ("http://ann:pass/word@127.0.0.1/a", "no valid address"),
    ],
)
def test_other_addresses_are_refused_unasked(server, name, cause):
    with pytest.raises(InputError, match=cause):
        read_volume(name.format(server.url))
    assert not server.asked


@pytest.mark.parametrize(
    ("given", "shown"),
    [
        ("https://ann:p@ss@h/a?sig=x", "https://h/a"),
        ("https://h:80/a@1?id=ann@lab&sig=x", "https://h:80/a@1"),
        ("n5://https://ann:p?s/s@h/a", "n5://https://h/a"),
        ("https:/ann:pass@h/a is no file", "https:/h/a is no file"),
        ("what?.h5 is no file", "what?.h5 is no file"),
    ],
)
def test_credentials_are_cut_out_of_any_text(given, shown):
    assert without_credentials(given) == shown


def test_what_is_no_volume_is_named(server, tmp_path):
    zarr.open_group(tmp_path / "s.zarr", mode="w")
    with pytest.raises(InputError, match="is a group"):
        read_volume(f"{server.url}/s.zarr")
    with pytest.raises(InputError, match="no precomputed, zarr or N5 volume"):
        read_volume(f"{server.url}/a.tif")
    with pytest.raises(InputError, match="output cannot be an address"):
        write_volume(f"{server.url}/a.zarr", VOXELS)


@pytest.mark.parametrize("fault", [500, 503, 429, "cut"])
def test_an_error_that_passes_is_tried_again(server, tmp_path, fault):
    precomputed(tmp_path / "a")
    server.fault = lambda request: fault if server.asked.count(request.key) <= 3 else None
    assert np.array_equal(read_volume(f"{server.url}/a", lazy=True).data[PART], VOXELS[PART])


@pytest.mark.parametrize(
    ("fault", "cause", "tries"),
    [
        (500, "500, Internal Server Error, on each of 5 tries", 5),
        ("cut", "partial file", 5),
        (403, "403, Forbidden", 1),
        (410, "410, Gone", 1),
        ("stall", "does not answer", 3),
    ],
)
def test_one_that_stays_is_named_without_credentials(
    server, tmp_path, monkeypatch, fault, cause, tries
):
    precomputed(tmp_path / "a")
    name = server.url.replace("//", "//ann:hunter2@") + "/a?sig=s3cret"
    lazy = read_volume(name, lazy=True).data
    monkeypatch.setattr(addresses, "PATIENCE_S", 0.3 if fault == "stall" else 20)
    server.fault = lambda request: None if request.key.endswith("info") else fault
    with pytest.raises(InputError, match=f"{server.url}/a could not be read.*{cause}") as caught:
        lazy[0, 0, 0]
    assert len(server.chunks_asked()) == tries
    said = "".join(traceback.format_exception(caught.value)) + repr(lazy.source.path)
    assert not any(secret in said for secret in ("hunter2", "s3cret", "Basic"))
    assert caught.value.__context__ is None


@pytest.mark.parametrize("status", [204, 304, 412])
@pytest.mark.parametrize("kind", STORES)
def test_a_reply_with_no_chunk_is_named_and_never_reads_as_blank(server, tmp_path, kind, status):
    STORES[kind](tmp_path / "a")
    lazy = read_volume(f"{server.url}/a", lazy=True).data
    server.fault = lambda request: status
    for _ in range(2):  # the second time, tensorstore remembers the chunk as absent
        with pytest.raises(InputError, match=f"could not be read: the server answered {status}"):
            lazy[PART]
    server.fault = lambda request: None
    assert np.array_equal(read_volume(f"{server.url}/a").data, VOXELS)


def test_a_slow_server_is_waited_for(server, tmp_path, monkeypatch):
    precomputed(tmp_path / "a")
    server.fault = lambda request: time.sleep(0.05)
    assert np.array_equal(read_volume(f"{server.url}/a").data, VOXELS)


def test_credentials_are_sent_and_a_bucket_may_forbid_what_it_lacks(server, tmp_path):
    ome(tmp_path / "a", 2)
    token = "Basic " + base64.b64encode(b"ann:p/w").decode()

    def guard(request):
        known = request.headers["Authorization"] == token and request.path.endswith("?sig=a%2Fb")
        return None if known and (tmp_path / request.key[1:]).exists() else 403

    server.fault = guard
    name = server.url.replace("//", "//ann:p%2Fw@") + "/a?sig=a%2Fb|zarr2:"
    assert np.array_equal(read_volume(name).data, VOXELS)
    with pytest.raises(InputError, match="403"):
        read_volume(f"{server.url}/a")


@pytest.mark.parametrize("sharding", [None, SHARDS, SHARDS | {"hash": "identity", "shard_bits": 5}])
def test_absent_chunks(server, tmp_path, sharding):
    voxels = VOXELS.copy()
    voxels[:8] = 0
    precomputed(tmp_path / "a", voxels, sharding=sharding)
    with pytest.warns(InputWarning, match="lacks some chunks"):
        assert np.array_equal(read_volume(f"{server.url}/a").data, voxels)
    with pytest.raises(InputError, match=r"no chunk .* in 100:108,200:240,300:356"):
        read_volume(f"{server.url}/a", box=":108,:,:")


@pytest.mark.parametrize("shards", [None, (24, 32, 32)])
def test_absent_chunks_of_zarr_read_as_its_fill_value(server, tmp_path, shards):
    voxels = np.where(np.arange(24)[:, None, None] < 8, 9, VOXELS)
    zarr.create_array(tmp_path / "a", data=voxels, chunks=(8, 16, 16), shards=shards, fill_value=9)
    with pytest.warns(InputWarning, match="lacks some chunks"):
        assert np.array_equal(read_volume(f"{server.url}/a").data, voxels)


@pytest.mark.parametrize(
    ("name", "chunk"), [("a.zarr", "0/c/0/0/0"), ("a.precomputed", "1_1_1/0.shard")]
)
def test_in_our_own_output_an_absent_chunk_is_lost(server, tmp_path, name, chunk):
    write_volume(tmp_path / name, 0 * VOXELS)
    assert not read_volume(f"{server.url}/{name}").data.any()
    (tmp_path / name / chunk).unlink()
    with pytest.raises(InputError, match="is lost"):
        read_volume(f"{server.url}/{name}")


def test_a_page_in_the_place_of_a_chunk_is_no_voxels(server, tmp_path):
    precomputed(tmp_path / "a")
    min((tmp_path / "a/4_4_40").iterdir()).write_text("<html>Please log in</html>")
    with pytest.raises(InputError, match="could not be read") as caught:
        read_volume(f"{server.url}/a?sig=s3cret")
    assert "s3cret" not in str(caught.value)


def test_nothing_leads_to_another_address(server, tmp_path):
    precomputed(tmp_path / "a")
    ome(tmp_path / "z", 2)
    with serving(tmp_path) as other:
        server.redirect, server.fault = other.url, lambda request: 302
        with pytest.raises(InputError, match="302, a redirection"):
            read_volume(f"{server.url}/a")
        server.fault = lambda request: None
        for file, old in (("a/info", '"4_4_40"'), ("z/.zattrs", '"0"')):
            text = (tmp_path / file).read_text()
            for link in (f"{other.url}/a/4_4_40", "../elsewhere"):
                (tmp_path / file).write_text(text.replace(old, json.dumps(link)))
                with pytest.raises(InputError, match=r"outside it|is missing"):
                    read_volume(f"{server.url}/{file[0]}")
        (tmp_path / "z/.zattrs").write_text(text.replace('"0"', f'"{other.url}/z/0"'))
        with pytest.raises(InputError):
            read_volume(tmp_path / "z")
        assert not other.asked
    assert not any("elsewhere" in path for path in server.asked)


def test_a_whole_large_dataset_is_refused_at_once(server, tmp_path):
    precomputed(tmp_path / "a")
    info = json.loads((tmp_path / "a/info").read_text())
    info["scales"][0]["size"] = [20_000] * 3
    (tmp_path / "a/info").write_text(json.dumps(info))
    with pytest.raises(InputError, match="a part of 100:20100,200:20200,300:20300 with `box`"):
        read_volume(f"{server.url}/a")
    assert not server.chunks_asked()


@pytest.mark.parametrize("suffix", [".h5", ".tif", ".mrc", ".nrrd", ".nii.gz", "/"])
def test_a_box_of_a_file_counts_from_its_first_voxel(tmp_path, suffix):
    name, out = f"{tmp_path}/a{suffix}", f"{tmp_path}/b{suffix}"
    write_volume(name, Volume(VOXELS, (40, 4, 4), (400, 40, 80)))
    write_volume(out, read_volume(name, box=PART, lazy=True))
    part = read_volume(out)
    assert np.array_equal(part.data, VOXELS[PART])
    assert part.offset == pytest.approx((400 + 9 * 40, 40 + 10 * 4, 80 + 17 * 4))


@pytest.mark.parametrize(
    ("box", "cause"),
    [
        ("0:5,0:5", "unusable"),
        ("0:5,0:5,a:b", "unusable"),
        (np.s_[:5, :5, ::2], "unusable"),
        ([(0, 5.5)] * 3, "unusable"),
        (7, "unusable"),
        ("5:5,0:5,0:5", "empty"),
        ("-1:5,0:5,0:5", "outside"),
        ("0:25,:,:", "outside .* which spans 0:24,0:40,0:56"),
    ],
)
def test_bad_boxes(tmp_path, box, cause):
    np.save(tmp_path / "a.npy", VOXELS)
    with pytest.raises(InputError, match=cause):
        read_volume(tmp_path / "a.npy", box=box)
