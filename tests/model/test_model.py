import dataclasses
import json
import struct
import tracemalloc
import zipfile

import numpy as np
import pytest
from helpers import NM10, ROOT, quiet
from safetensors import numpy as safetensors

from napari_emseg import InputError, Model, evaluate, segment
from napari_emseg.boundaries.classes import guided as blended
from napari_emseg.core.intensity import standardise
from napari_emseg.model.archive import VERSION, read_archive
from napari_emseg.model.model import BUNDLED, GENERAL, contents_of
from napari_emseg.pipeline.options import ChainOptions
from napari_emseg.pipeline.prediction import predict_boundaries
from napari_emseg.pipeline.run import Run

DATA = ROOT / "tests" / "data"


def rewritten(path, manifest=None, arrays=None):
    """The stored format-1 model, with its manifest or its arrays edited in place."""
    with zipfile.ZipFile(DATA / "format-1.emseg-model") as file:
        described = json.loads(file.read("model.json"))
        stored = safetensors.load(file.read("arrays.safetensors"))
    for edit, value in ((manifest, described), (arrays, stored)):
        if edit is not None:
            edit(value)
    with zipfile.ZipFile(path, "w") as file:
        file.writestr("model.json", json.dumps(described))
        file.writestr("arrays.safetensors", safetensors.save(stored))
        file.writestr("card.md", "")
    return path


@pytest.mark.parametrize("version", range(1, VERSION + 1))
def test_a_model_of_every_released_format_opens_and_still_segments(version, raw, truth):
    model = Model.load(DATA / f"format-{version}.emseg-model")
    assert (model.voxel_size, model.method) == (NM10, "delayed")
    assert "held-out VI" in model.card
    assert evaluate(segment(raw, model=model, voxel_size=NM10), truth).vi < 0.6


def test_the_bundled_model_is_small_plain_and_described():
    assert BUNDLED.stat().st_size + GENERAL.stat().st_size <= 15_000_000
    for path in (BUNDLED, GENERAL):
        with zipfile.ZipFile(path) as file:
            assert file.namelist() == ["model.json", "arrays.safetensors", "card.md"]
    assert "FlyEM" in Model.bundled().card
    assert "SNEMI3D" in Model.bundled().card


def test_format_3_keeps_a_second_network_its_range_and_a_guide(raw):
    general = contents_of(DATA / "format-3.emseg-model").general
    assert general.working_size((40, 4, 4)) == (12, 8, 8)
    assert general.network.voxel_size == NM10 != general.voxel_size
    guided = contents_of(DATA / "format-3-guided.emseg-model")
    inputs = Run(standardise(raw[:8]), NM10)
    alone, network, both = (
        predict_boundaries(inputs, model, ChainOptions(), quiet).affinities
        for model in (dataclasses.replace(guided, guide=None), guided.guide, guided)
    )
    np.testing.assert_allclose(both, blended(alone, network, False), atol=0.1)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        ({"manifest": lambda m: m.update(version=VERSION + 1)}, "upgrade napari-emseg"),
        ({"manifest": lambda m: m["boundaries"].update(method="os:system")}, "this release lacks"),
        ({"manifest": lambda m: m.update(voxel_size=[0, 1, 1])}, "damaged"),
        ({"manifest": lambda m: m.update(thresholds={"delayed": 7})}, "damaged"),
        ({"manifest": lambda m: m.pop("fragments")}, "damaged"),
        ({"manifest": lambda m: m["boundaries"]["settings"].update(width=10**6)}, "damaged"),
        ({"manifest": lambda m: m.update(voxel_range=[[1, 1, 1]])}, "damaged"),
        ({"manifest": lambda m: m.update(general=m | {"general": {"a": 1}})}, "damaged"),
        ({"manifest": lambda m: m["boundaries"]["settings"].update(layout=[0, 1])}, "damaged"),
        ({"arrays": lambda a: a.pop("boundaries/head.bias")}, "damaged"),
        ({"arrays": lambda a: a.update({"edges/left": a["edges/left"] + 10**6})}, "damaged"),
        ({"arrays": lambda a: a.update({"boundaries/head.bias": np.full(48, np.nan)})}, "damaged"),
    ],
)
def test_an_unsound_model(tmp_path, raw, edit, message):
    with pytest.raises(InputError, match=message):
        segment(raw, model=rewritten(tmp_path / "m", **edit), progress=quiet)


@pytest.mark.parametrize(
    "spoil", [lambda b: b"", lambda b: b[: len(b) // 2], lambda b: b[:5000] + b"xx" + b[5002:]]
)
def test_damaged_bytes(tmp_path, spoil):
    (tmp_path / "m").write_bytes(spoil((DATA / "format-1.emseg-model").read_bytes()))
    with pytest.raises(InputError, match="m is damaged"):
        Model.load(tmp_path / "m")


def test_saving_replaces_nothing_unasked_and_loses_nothing(tmp_path):
    (tmp_path / "m").write_bytes((DATA / "format-1.emseg-model").read_bytes())
    with pytest.raises(InputError, match="exists already"):
        Model.bundled().save(tmp_path / "m")
    Model.bundled().save(tmp_path / "m", overwrite=True)
    saved, fly, general = map(read_archive, (tmp_path / "m", BUNDLED, GENERAL))
    assert saved.card == Model.bundled().card
    arrays = fly.arrays | {f"general/{name}": array for name, array in general.arrays.items()}
    assert safetensors.save(saved.arrays) == safetensors.save(arrays)
    assert saved.manifest.pop("general").items() <= general.manifest.items()
    defaults = {"fragments": dataclasses.asdict(contents_of(None).fragments), "version": VERSION}
    assert saved.manifest == fly.manifest | defaults


@pytest.mark.parametrize("packing", [zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA])
@pytest.mark.parametrize("claimed", [100, 11_000_000])
def test_the_size_cap_holds_whatever_the_headers_claim(tmp_path, packing, claimed):
    with zipfile.ZipFile(path := tmp_path / "a.emseg-model", "w", packing) as file:
        file.writestr("model.json", bytes(11_000_000))
    data = bytearray(path.read_bytes())
    for place in (22, data.rfind(b"PK\x01\x02") + 24):  # the local and the central header's
        struct.pack_into("<I", data, place, claimed)
    path.write_bytes(data)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="damaged"):
            Model.load(path)
        assert tracemalloc.get_traced_memory()[1] < 4_000_000
    finally:
        tracemalloc.stop()
