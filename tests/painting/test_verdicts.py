import numpy as np

from napari_emseg.detection.options import ObjectOptions
from napari_emseg.painting.strokes import Strokes
from napari_emseg.painting.verdicts import dots_on, verdicts_on
from napari_emseg.pipeline.run import Run
from napari_emseg.pipeline.steps.objects import objects_in

SIZE = (40.0, 10.0, 10.0)


def test_only_paint_inside_the_rim_is_a_verdict_and_dots_spare_earlier_paint():
    sure = np.zeros((1, 40, 130), np.uint8)
    for left in (0, 45, 90):
        sure[0, 5:35, left : left + 30] = 255
    objects = objects_in(Run(sure, SIZE), sure, 0.5, ObjectOptions())
    strokes = Strokes(sure.shape)
    strokes[0, 5:7] = 1  # a membrane that grazes all three
    assert not np.any(verdicts_on(objects, strokes, "mitochondrion", SIZE))
    for row, right in ((0, False), (1, False), (1, True)):
        dots = dots_on(objects, row, right, strokes, SIZE)
        assert np.all(objects.labels[dots] == row + 1)
        assert not strokes[dots].any()
        strokes[dots] = 2 + right
    right, wrong = verdicts_on(objects, strokes, "mitochondrion", SIZE)
    assert (right.tolist(), wrong.tolist()) == ([False, True, False], [True, False, False])
