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
    later, dock = open_dock("Segment"), open_dock("Restore")
    run(dock)
    layer = viewer.layers["em restored"]
    assert np.array_equal(layer.data, restore(stack))
    assert (later.raw.layer, dock.raw.layer.name) == (layer, "em")
    before, after = (picture.pixmap().toImage() for picture in dock.views.pictures)
    assert before != after
    assert "Flicker" in dock.figures.text()
    monkeypatch.setattr(saving, "ask_where_to_save", lambda *_: str(tmp_path / "r.tif"))
    run(dock, dock.save_button)
    saved = read_volume(tmp_path / "r.tif")
    assert (saved.data.shape[-3:], saved.offset) == (stack.shape[:3], PLACE["translate"])
    remove_layers(viewer, [layer])
    assert dock.views.isHidden()
