import numpy as np
import pytest
from helpers import flickering

from napari_emseg import align, read_volume, restore
from napari_emseg.widgets.common.controls import saving
from napari_emseg.widgets.common.layers.volumes import remove_layers

PLACE = {"scale": (30, 12, 12), "translate": (300, 24, 0), "units": ("nm",) * 3}


@pytest.mark.parametrize("rgb", [False, True])
def test_restore_shows_saves_and_hands_on(viewer, open_dock, run, monkeypatch, tmp_path, rgb):
    stack = np.stack([flickering(seed=seed)[1] for seed in range(3)], -1).astype(np.uint8)
    stack = stack if rgb else stack[..., 0]
    viewer.add_image(stack, name="em", rgb=rgb, **PLACE)
    later, segmenting = open_dock("CELIS"), open_dock("Segment")
    dock = segmenting.prepare
    dock.expand()
    for _ in range(2):  # the second time from the original too
        run(segmenting, dock.run_button)
    assert [layer.name for layer in viewer.layers] == ["em", "em restored"]
    layer = viewer.layers["em restored"]
    assert np.array_equal(layer.data, restore(stack))
    assert later.raw.layer is segmenting.raw.layer is layer
    before, after = (picture.pixmap().toImage() for picture in dock.views.pictures)
    assert before != after
    assert "Flicker" in dock.figures.text()
    monkeypatch.setattr(saving, "ask_where_to_save", lambda *_: str(tmp_path / "r.tif"))
    run(segmenting, dock.save_button)
    saved = read_volume(tmp_path / "r.tif")
    assert (saved.data.shape[-3:], saved.offset) == (stack.shape[:3], PLACE["translate"])
    remove_layers(viewer, [layer])
    assert dock.views.isHidden()


def test_a_run_that_removes_flicker_takes_the_settings_under_prepare(raw_layer, open_dock):
    dock = open_dock("Segment")
    dock.options.show({"restore": "yes"})
    dock.prepare.options.show({"restore_block": 8})
    assert "--restore yes --restore-block 8" in str(dock.segment_command(dock.request()))


def test_align_makes_a_new_raw_layer_with_its_mask_and_saves_the_transforms(
    viewer, open_dock, run, monkeypatch, tmp_path, raw
):
    stack = np.stack([np.roll(raw[z], 5 * (z % 3), 1) for z in range(6)])
    viewer.add_image(stack, name="em", **PLACE)
    viewer.add_labels(
        np.tile(np.arange(stack.shape[2]) > 9, (*stack.shape[:2], 1)), name="mask", **PLACE
    )
    segmenting = open_dock("Segment")
    dock = segmenting.prepare
    dock.expand()
    run(segmenting, dock.align_button)
    layer, mask = viewer.layers["em aligned"], segmenting.mask_choice.layer
    assert segmenting.raw.layer is layer
    before, after = (np.diff(x[:, 20:-20, 20:-20] * 1.0, axis=0) for x in (stack, layer.data))
    assert after.var() < before.var() / 2
    assert len(set(mask.data[:, 40].argmax(axis=1))) > 1
    assert not dock.align_button.isEnabled()
    assert not dock.views.isHidden()
    monkeypatch.setattr(saving, "ask_where_to_save", lambda *_: str(tmp_path / "a.tif"))
    run(segmenting, dock.save_button)
    assert read_volume(tmp_path / "a.tif").offset == PLACE["translate"]
    assert align(stack, transforms=tmp_path / "a.tif.transforms.json").shape == stack.shape
