import numpy as np
from helpers import NM10


def test_the_found_mask_is_shown_and_overrules_the_guess_once_painted(viewer, open_dock, run, raw):
    stack = raw[:10, :56, :64].copy()
    stack[6:] = raw[6:10, :56, 12:76]
    stack[:, :7], stack[3] = 255, 0
    viewer.add_image(stack, name="em", scale=NM10, units="nm")
    dock = open_dock("Segment")
    run(dock)
    mask = viewer.layers["em mask"]
    assert "section 3" in dock.notices.text()
    assert "12 pixels" in dock.notices.text()
    assert {layer.data.shape for layer in viewer.layers} == {stack.shape}
    assert np.array_equal(np.asarray(dock.neurons.layer.data) > 0, mask.data)
    assert dock.neurons.count == len(np.unique(dock.neurons.layer.data)) - 1
    assert dock.mask_choice.layer is None
    mask.paint((1, 30, 30), 0)
    assert dock.mask_choice.layer is mask
    run(dock)
    assert np.asarray(dock.neurons.layer.data)[1, 30, 30] == mask.data[1, 30, 30] == 0
    assert "mask" in dock.copy_button.command.arguments
