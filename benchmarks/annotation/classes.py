"""Learning from painted classes, beside ilastik's recipe.

Arguments: [PART ...], of pixels, kmeans, strokes and convnet. By default, all.
`default` is the part of pixels that has the default method.
"""

import sys

import numpy as np

import napari_emseg
from benchmarks.shared.common import quiet, read
from benchmarks.shared.strokes import class_strokes, random_pixels, strokes_from

METHODS = {
    "pretrained": {},
    "filters": {"boundary_method": "filters"},
    "filters with the network's features": {
        "boundary_method": "filters",
        "extra_features": "network",
    },
    "zernike": {"boundary_method": "zernike"},
}
KMEANS = {name: {"boundary_method": name} for name in ("kmeans", "filters+kmeans")}


def report_f1(title, found):
    truth = read("vnc-test", "classes").data
    table = np.bincount((truth * 6 + found).ravel(), minlength=36).reshape(6, 6)[1:, 1:]
    scores = 2 * np.diag(table) / (table.sum(axis=0) + table.sum(axis=1))
    print(f"{title}: F1 {scores.round(2)}, mean {scores.mean():.3f}", flush=True)


def classes_of(model, raw):
    return napari_emseg.predict(raw, model=model, progress=quiet).argmax(axis=0) + 1


def vnc_paint():
    truth = read("vnc-train", "classes").data
    return {
        "2,000 pixels": random_pixels(truth, 2000, 0),
        "10 strokes": class_strokes(truth, 10, 0),
    }


def pixels(methods=None):
    raw, test = read("vnc-train", "raw"), read("vnc-test", "raw")
    for kind, painted in vnc_paint().items():
        papers = {"zernike, the paper's disk": METHODS["zernike"] | {"disk": 480}}
        for name, options in (methods or METHODS | papers).items():
            model = napari_emseg.train(
                raw, classes=painted, progress=quiet, network="fly", **options
            )
            report_f1(f"{kind}, {name}", classes_of(model, test))
        if methods is None:
            from benchmarks.shared.ilastik_recipe import (
                SectionClassifier,  # only this part needs its packages
            )

            report_f1(f"{kind}, recipe", SectionClassifier(raw.data, painted).classify(test.data))


def default():
    pixels({"pretrained": {}})


def kmeans():
    dictionary = napari_emseg.Dictionary.learn(read("vnc-train", "raw"), progress=quiet)
    given = {f"{name}, given": own | {"dictionary": dictionary} for name, own in KMEANS.items()}
    pixels({"filters": METHODS["filters"]} | KMEANS | given)


def vi(model, volume):
    found = napari_emseg.segment(read(volume, "raw"), model=model, progress=quiet)
    return round(napari_emseg.evaluate(found, read(volume, "labels")).vi, 3)


def strokes(methods=METHODS, seeds=3):
    for tissue in ("fib-small", "medulla"):
        raw, labels = (read(f"{tissue}-train", name) for name in ("raw", "labels"))
        for name, options in methods.items():
            paints = (strokes_from(labels.data, 15, seed) for seed in range(seeds))
            models = [napari_emseg.train(raw, classes=paint, **options) for paint in paints]
            errors = [vi(model, f"{tissue}-test") for model in models]
            print(f"30 strokes, {name}: VI on {tissue}-test {errors}", flush=True)


def convnet():
    methods = {"convnet": {"boundary_method": "convnet"}}
    pixels(methods)
    strokes(methods, seeds=1)


if __name__ == "__main__":
    for part in sys.argv[1:] or ["pixels", "kmeans", "strokes", "convnet"]:
        globals()[part]()
