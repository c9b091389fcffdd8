from napari_emseg import InputError, Report
from napari_emseg.core.messages import Message, Setting, as_flag
from napari_emseg.pipeline import options  # noqa: F401, as it declares the captions
from napari_emseg.widgets.common.controls.messages import for_the_window


def test_each_front_words_an_option_its_own_way_and_leaves_the_users_text_alone():
    error = InputError("no GPU for {a} --axes.h5", ("use ", Setting("device", "cpu")))
    assert for_the_window(error) == "No GPU for {a} --axes.h5; use “Compute on: CPU”."
    assert error.message.worded(as_flag) == "no GPU for {a} --axes.h5; use --device cpu"
    assert str(error) == "no GPU for {a} --axes.h5; use `device='cpu'`"


def test_only_a_cure_that_names_a_missing_option_is_replaced():
    cures = {"axes": "convert it"}
    assert for_the_window(Message("a; b", ("give ", Setting("axes"))), cures) == "A; b; convert it."
    assert for_the_window(Message("a", "name the axes"), cures) == "A; name the axes."


def test_the_proofread_dock_advises_what_it_can_do(open_dock):
    dock = open_dock("Proofread")
    message = Message("took a map", ("if that is wrong, use ", Setting("map_membranes", "low")))
    dock.show_notice(Report("", 1, message))
    assert dock.notices.text() == (
        "Took a map; if that is wrong, start again with Boundaries set to Find with the model."
    )
