import numpy as np
import pytest
from helpers import flickering

from napari_emseg import read_volume, restore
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
