import numpy as np
import pytest
from helpers import cells, membranes, same_partition
from PIL import Image

from napari_emseg import InputError, InputWarning, Project, evaluate, read_volume, segment
from napari_emseg.cli import main
from napari_emseg.core.arrays import lazy_labels, load_labels

IDS = (cells((4, 20, 24), 9, 0).astype(np.uint32) - 1) * 70_001
COLOURS = np.stack([IDS >> 16, IDS >> 8 & 255, IDS & 255], -1).astype(np.uint8)
OPAQUE = np.concatenate([COLOURS, 255 * (IDS[..., None] > 0).astype(np.uint8)], -1)
BYTES = (IDS // 70_001 * 30).astype(np.uint8)


@pytest.mark.parametrize("read", [load_labels, lazy_labels])
@pytest.mark.parametrize(
    ("coded", "ids"),
    [
        (COLOURS, IDS),
        (OPAQUE, IDS),
        (np.moveaxis(COLOURS, -1, 0), IDS),
        (BYTES.view(np.int8), BYTES),
        (((BYTES // 2).astype(int) - 128).astype(np.int8), BYTES // 2),
        (-(IDS > 0).astype(np.int8), 255 * (IDS > 0)),
    ],
)
def test_coded_ids_are_recovered_aloud(read, coded, ids):
    with pytest.warns(InputWarning, match="colour|signed bytes"):
        assert np.array_equal(read(coded, "the truth")[1:], ids[1:])


def test_a_lone_minus_one_is_no_id():
    with pytest.raises(InputError, match="negative"):
        load_labels((BYTES // 30).astype(np.int8) - 1, "the truth")


@pytest.mark.filterwarnings("ignore::napari_emseg.InputWarning")
def test_a_folder_of_colours_is_scored_proofread_and_converted(tmp_path):
    (folder := tmp_path / "export").mkdir()
    for z, section in enumerate(COLOURS):
        Image.fromarray(section).save(folder / f"s{z}.png")
    assert evaluate(IDS, read_volume(folder)).vi == 0
    with Project.create(tmp_path / "a.emseg", read_volume(folder, lazy=True)) as project:
        assert np.array_equal(project.labels[...], IDS)
    assert main(["convert", str(folder), str(tmp_path / "a.h5"), "--kind", "labels"]) == 0
    assert np.array_equal(read_volume(tmp_path / "a.h5").data, IDS)


@pytest.mark.filterwarnings("ignore::napari_emseg.InputWarning")
def test_coded_fragments_give_the_same_neurons():
    given = {"boundaries": membranes(IDS), "map_membranes": "high", "method": "mean"}
    plain, *coded = (segment(BYTES, fragments=f, **given) for f in (IDS, COLOURS, BYTES.view("i1")))
    assert plain.max() > 1
    assert all(same_partition(plain, neurons) for neurons in coded)


@pytest.mark.filterwarnings("ignore::napari_emseg.InputWarning")
def test_slices_with_palettes_of_their_own_are_read_by_colour(tmp_path):
    for z, section in enumerate(COLOURS):
        palette, indices = np.unique(section.reshape(-1, 3), axis=0, return_inverse=True)
        picture = Image.fromarray(np.uint8(indices + z).reshape(IDS.shape[1:]))
        picture.putpalette(bytes(3 * z) + palette.tobytes())
        picture.save(tmp_path / f"{z}.png")
    assert np.array_equal(load_labels(read_volume(tmp_path).data, "the truth"), IDS)
