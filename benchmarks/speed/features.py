"""Every feature, as timings.py asks for it through Python, the command and the window."""

from collections.abc import Callable
from dataclasses import dataclass, field

import napari_emseg as emseg
from benchmarks.shared.common import quiet
from benchmarks.speed.workloads import CORTEX, MEDULLA


def volumes(file, *datasets):
    return lambda work, times: [
        work.neurons(file, times) if name == "neurons" else work.volume(file, name, times)
        for name in datasets
    ]


def project(work, times):
    return [work.wired_project(times)]


@dataclass(frozen=True)
class Feature:
    """Its `inputs` are paths. The `options` are the call's keywords, and so the command's flags.

    Attributes:
        call: Takes the inputs' volumes, or else the path of their project, and then the output.
        button: A dock's title, and the caption of the button there.
        tab, choices: What to turn to in that dock, and to pick in its lists, beforehand.
    """

    inputs: Callable
    call: Callable
    command: str | None = None
    suffix: str | None = ".h5"
    button: tuple[str, str] | None = None
    options: dict = field(default_factory=dict)
    choices: tuple[str, ...] = ()
    tab: str = ""

    def in_python(self, paths, output):
        given = [path if path.suffix == ".emseg" else emseg.read_volume(path) for path in paths]
        self.call(*given, output, progress=quiet, **self.options)

    def arguments(self, paths, output):
        flags = [f"--{name.replace('_', '-')}={value}" for name, value in self.options.items()]
        named = (
            [] if self.suffix is None else [output] if self.command == "convert" else ["-o", output]
        )
        return [self.command, *map(str, [*paths, *named]), *flags]


def writing(name):
    """The public call of that name, which takes an `output`."""
    return lambda *given, **options: getattr(emseg, name)(*given[:-1], output=given[-1], **options)


def segmenting(file=MEDULLA, button=("Segment", "Segment"), suffix=".h5", **options):
    inputs = volumes(file, "raw")
    return Feature(inputs, writing("segment"), "segment", suffix, button, options)


def exporting(suffix, choice, **options):
    def export(path, output, **options):
        with emseg.Project.open(path, read_only=True) as opened:
            opened.export(output, **options)

    return Feature(project, export, "export", suffix, ("Results", "Export…"), options, (choice,))


def _dictionary(raw, output, **options):
    emseg.Dictionary.learn(raw, **options).save(output)


def _learn_classes(raw, strokes, output, **options):
    emseg.train(raw, classes=strokes, **options).save(output)


def _start(raw, labels, output, **options):
    emseg.Project.create(output, labels, raw=raw, **options).close()


def _follow(raw, _, **options):
    emseg.follow(raw, [n // 2 for n in raw.data.shape], **options)


def _combine(*paths, **options):
    emseg.Project.combine(paths[-1], paths[:-1], **options).close()


MEDULLA_RAW, CORTEX_RAW = volumes(MEDULLA, "raw"), volumes(CORTEX, "raw")
FEATURES = {
    "segment": segmenting(),
    "segment-sections": segmenting(CORTEX),
    "segment-on-workers": segmenting(button=None, suffix=".zarr", workers=2),
    **{name: segmenting(method=name) for name in ("mean", "delayed", "context", "multicut")},
    "celis": segmenting(button=("CELIS", "Merge by shape"), method="celis"),
    **{name: segmenting(CORTEX, method=name) for name in ("fusion", "3c")},
    "predict": Feature(
        MEDULLA_RAW,
        writing("predict"),
        "predict",
        button=("Boundary classifiers", "Find membranes in all sections"),
    ),
    "follow": Feature(CORTEX_RAW, _follow),
    "restore": Feature(
        CORTEX_RAW, writing("restore"), "restore", button=("Segment", "Even out flicker")
    ),
    "align": Feature(CORTEX_RAW, writing("align"), "align", button=("Segment", "Align sections")),
    "objects": Feature(
        CORTEX_RAW,
        writing("find_objects"),
        "objects",
        button=("Annotate", "Find objects"),
        tab="Objects",
    ),
    "synapses": Feature(
        volumes(CORTEX, "raw", "labels"),
        writing("find_synapses"),
        "synapses",
        ".csv",
        ("Results", "Find synapses"),
    ),
    "dictionary": Feature(
        MEDULLA_RAW,
        _dictionary,
        "dictionary",
        ".emseg-dictionary",
        ("K-means features", "Learn the typical patches"),
    ),
    "learn-classes": Feature(
        lambda work, times: [*MEDULLA_RAW(work, times), work.strokes(times)],
        _learn_classes,
        suffix=".emseg-model",
    ),
    "evaluate": Feature(
        volumes(MEDULLA, "neurons", "labels"),
        lambda neurons, truth, _, **options: emseg.evaluate(neurons, truth, **options),
        "evaluate",
        None,
        ("Results", "Score"),
    ),
    "convert": Feature(
        MEDULLA_RAW, lambda raw, output, **_: emseg.write_volume(output, raw), "convert", ".zarr"
    ),
    "start-project": Feature(
        volumes(MEDULLA, "raw", "labels"),
        _start,
        None,
        ".emseg",
        ("Proofread", "Start proofreading"),
    ),
    "combine": Feature(
        lambda work, times: [work.colleagues_copy(times, seed) for seed in (0, 1)],
        _combine,
        "combine",
        ".emseg",
    ),
    "export-labels": exporting(".zarr", "Labels"),
    "export-meshes": exporting(".glb", "Meshes"),
    "export-skeletons": exporting(".swc.zip", "Skeletons"),
    "export-neuroglancer": exporting(".precomputed", "Everything, for neuroglancer"),
    "export-measurements": exporting(".csv", "Measurements"),
    "export-contacts": exporting(".csv", "Contact areas", table="contacts"),
    "export-synapses": exporting(".csv", "Synapses", table="synapses"),
    "export-wiring": exporting(".graphml", "Wiring diagram, as GraphML"),
}
