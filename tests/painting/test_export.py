import csv

import numpy as np
import pytest
import tifffile
from helpers import NM10, quiet

from napari_emseg import InputError, Volume, export_annotations, read_volume, write_volume
from napari_emseg.cli import main
from napari_emseg.painting import export
from napari_emseg.painting.file import REJECTED, CorrectionFile, OutlineFile, StrokeFile
from napari_emseg.painting.folder import ImageFolder
from napari_emseg.painting.options import EXPORT_FORMATS

RAW = Volume(np.random.default_rng(0).integers(0, 255, (12, 70, 400), np.uint8), NM10, (0, 50, 0))


@pytest.fixture
def annotated():
    folder, shape = ImageFolder(RAW.data), RAW.data.shape
    strokes = StrokeFile.resume(folder.strokes, shape, RAW)
    strokes.labels[5, 3, :9], strokes.labels[5, 9, :9] = 1, 3
    cells = OutlineFile.resume(folder.outlines, shape, RAW)
    cells.labels[5:7, :5, :5] = 70_000
    objects = CorrectionFile.resume(folder.corrections("../Dense core"), shape, RAW)
    objects.name = "../Dense core"
    objects.labels[5:7, 60:68, :5], objects.labels[5, :4, :4] = 4_000_000_000, REJECTED
    for file in (strokes, cells, objects):
        file.save()
    return strokes.labels[...]


def test_another_program_reads_each_kind_of_work(annotated, tmp_path):
    write_volume(tmp_path / "renamed.h5", RAW)
    assert main(["annotations", str(tmp_path / "renamed.h5"), "-o", str(tmp_path / "out")]) == 0
    found = {file.stem: tifffile.imread(file) for file in (tmp_path / "out").glob("*.tif")}
    assert np.array_equal(found.pop("raw"), RAW.data)
    assert np.array_equal(found.pop("classes"), annotated)
    counts = {name: np.bincount(ids.ravel())[1:].tolist() for name, ids in found.items()}
    assert counts == {"cells": [25, 25], "objects-dense-core": [80], "rejected-dense-core": [16]}
    with (tmp_path / "out" / export.LIST).open(encoding="utf-8-sig") as file:
        assert ["classes.tif", "3", "mitochondrion"] in list(csv.reader(file))


@pytest.mark.parametrize("format", EXPORT_FORMATS)
def test_of_a_large_image_a_box_keeps_its_place(annotated, tmp_path, monkeypatch, format):
    monkeypatch.setattr(export, "_MOST_VOXELS_WHOLE", 1000)
    raw, classes, *_ = export_annotations(RAW, tmp_path / "out", format=format, progress=quiet)
    for file, whole in ((raw, RAW.data), (classes, annotated)):
        volume = read_volume(file)
        assert np.array_equal(volume.data, whole[1:11, :, :320])
        assert (*volume.voxel_size, *volume.offset) == pytest.approx((*NM10, 10, 50, 0))


def test_only_an_earlier_export_is_replaced(annotated, tmp_path):
    with pytest.raises(InputError, match="no annotations"):
        export_annotations(RAW.data[::-1], tmp_path / "out")
    export_annotations(RAW, tmp_path / "out")
    with pytest.raises(InputError, match="exists already"):
        export_annotations(RAW, tmp_path / "out")
    export_annotations(RAW, tmp_path / "out", format="h5", overwrite=True)
    (tmp_path / "out" / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match="no part of an earlier output"):
        export_annotations(RAW, tmp_path / "out", overwrite=True)
