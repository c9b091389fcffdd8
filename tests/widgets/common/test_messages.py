from napari_emseg import Report
from napari_emseg.widgets.common.messages import for_the_window, with_own_cure


def test_only_a_cure_that_names_a_missing_option_is_replaced():
    cures = {"--axes": "convert it with {}"}
    assert (
        with_own_cure("a {b}; c; give --axes zyx", cures) == "a {b}; c; convert it with --axes zyx"
    )
    for other in ("my --axes.h5 is odd; use --device cpu", "it is odd"):
        assert with_own_cure(other, cures) == other


def test_flags_go_by_their_names_in_the_dock():
    assert for_the_window("no GPU; use --device cpu") == "No GPU; use “Compute on” cpu."


def test_the_proofread_dock_advises_what_it_can_do(open_dock):
    dock = open_dock("Proofread")
    dock.show_notice(Report("", 1, "took a map; if that is wrong, use --map-membranes low"))
    assert dock.notices.text() == (
        "Took a map; if that is wrong, start again with Boundaries set to Find with the model."
    )
