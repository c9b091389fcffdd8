import imageio.v3 as imageio
import numpy as np

from napari_emseg.widgets.common import saving


def test_a_movie_goes_from_fragments_to_neurons(
    from_file, open_dock, run, click, wait, monkeypatch, qtbot
):
    dock = open_dock("Agglomerate")
    run(dock)
    dock.threshold.slider.setValue(1)
    wait(lambda: dock.neurons.exact)
    monkeypatch.setattr(saving, "ask_where_to_save", lambda *_: "merges.gif")
    monkeypatch.setattr("napari_emseg.widgets.agglomerate.movie._MOST_FRAMES", 5)
    dock.neurons.set_steps(1)
    qtbot.wait(20)
    click(dock.movie_button)
    wait(lambda: dock.status.text().startswith("Saved"))
    frames = imageio.imread("merges.gif", index=None)
    assert 2 <= len(frames) <= 5
    assert np.mean(frames[0] != frames[-1]) > 0.005
    assert dock.neurons.steps == 1
