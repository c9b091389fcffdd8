from qtpy.QtCore import QPoint, QPointF, Qt
from qtpy.QtGui import QWheelEvent
from qtpy.QtWidgets import (
    QApplication,
)

from napari_emseg.painting.options import LiveOptions
from napari_emseg.pipeline.options import RESTORE_OPTIONS, SEGMENT_OPTIONS, SynapseOptions
from napari_emseg.training.options import TRAIN_OPTIONS


def test_an_option_depends_only_on_choices_that_exist():
    declared = {
        option.name: option
        for cls in (*TRAIN_OPTIONS, *SEGMENT_OPTIONS, *RESTORE_OPTIONS, LiveOptions, SynapseOptions)
        for option in cls.describe()
    }
    conditions = [option.only_with for option in declared.values() if option.only_with]
    assert len(conditions) > 20
    assert all(set(values) <= set(declared[other].choices) for other, values in conditions)


def test_only_the_options_of_the_chosen_method_are_shown(open_dock):
    options = open_dock("Segment").options

    def shown():
        return {name for name, field in options.fields.items() if not field.native.isHidden()}

    usual = shown()
    assert {"preset", "method", "seed_level"} < usual
    assert not {"heights", "celis_start", "affinity_low"} & usual
    assert options.values()["celis_start"] is None  # the model's choice, as in a plain call
    options.show({"method": "context", "watershed": "components"})
    assert shown() - usual == {
        *("updates", "mitochondrion_level", "overlap"),
        "component_level",
    }


def test_the_wheel_passes_over_a_field_that_was_not_clicked(open_dock):
    field = open_dock("Segment").options.fields["min_size"]
    before, plain = field.value, (Qt.MouseButton.NoButton, Qt.KeyboardModifier.NoModifier)
    turn = QPointF(5, 5), QPointF(5, 5), QPoint(), QPoint(0, 120)
    QApplication.sendEvent(
        field.native, QWheelEvent(*turn, *plain, Qt.ScrollPhase.NoScrollPhase, False)
    )
    assert field.value == before
