"""The command line's grammar. Method options come from their dataclasses."""

import argparse
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

from napari_emseg.core.errors import InputError
from napari_emseg.core.messages import Setting, as_flag
from napari_emseg.core.options import Options
from napari_emseg.core.volume import parse_voxel_size
from napari_emseg.io.shapes.options import SkeletonOptions
from napari_emseg.measure.labels.options import TruthOptions
from napari_emseg.painting.clicks.options import OUTLINE_OPTIONS
from napari_emseg.painting.options import EXPORT_FORMATS
from napari_emseg.pipeline.options import (
    FIND_SYNAPSE_OPTIONS,
    FOLLOW_OPTIONS,
    OBJECT_OPTIONS,
    PREDICT_OPTIONS,
    RESTORE_OPTIONS,
    SEGMENT_OPTIONS,
    SynapseOptions,
)
from napari_emseg.release import identity
from napari_emseg.training.options import DICTIONARY_OPTIONS, TEACHING_OPTIONS, TRAIN_OPTIONS

_NAMING = (
    "A volume is named as FILE.tif, FILE.h5[:DATASET], FILE.zarr[:PATH], FILE.n5[:PATH], FILE.mrc, "
    "FILE.nrrd, FILE.nii.gz, FILE.npy, FILE.npz[:NAME], "
    "a folder of slices or of precomputed chunks, or the https://, gs:// or s3:// address of "
    "precomputed, zarr or N5."
)
_WRITTEN = ".h5[:DATASET], .zarr[:PATH], .tif, .mrc, .nrrd, .nii.gz, .precomputed or a folder"
_VOLUME_OUTPUT = f"Where the result goes: {_WRITTEN}."
_EXPORT = "Write a project's labels, meshes, skeletons, wiring or tables, by the output's suffix."
_CALIBRATE = "Give a project its voxel size, or correct it. Its edits are kept."
_MARK = "Give a project's neurons types and colours from a table, as one edit."
_ADD = "Add synapses from a file, or the objects of a class, to a project, as one edit."
_COMBINE = "Join copies of one project that were edited apart. They are not changed."
_AXES = "The stored order, such as zyxc, where a file has none."
_SEGMENT_USAGE = """%(prog)s RAW -o OUT [--voxel-size Z,Y,X] [--model M] [--method NAME]
                     [--threshold N] [--preset NAME] [more options]"""
_Group = argparse._ActionsContainer  # a parser, or one of its groups


class _Parser(argparse.ArgumentParser):
    def parse_args(self, args: Any = None, namespace: Any = None) -> Any:
        # A box may start below 0, and would be taken for a flag.
        args = list(sys.argv[1:] if args is None else args)
        while "--box" in args[:-1]:
            at = args.index("--box")
            args[at : at + 2] = [f"--box={args[at + 1]}"]
        # Older Pythons lose an optional positional if a flag stands in front of it.
        arguments, rest = self.parse_known_args(args, namespace)
        last = "neurons" if arguments.command == "synapses" else "labels"
        if rest and getattr(arguments, last, "") is None and not rest[0].startswith("-"):
            setattr(arguments, last, rest.pop(0))
        if rest:
            self.error(f"unrecognized arguments: {' '.join(rest)}")
        return arguments

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}", (f"see {self.prog} ", Setting("help")))


class _Version(argparse.Action):
    """argparse's own wants the text beforehand, for which every command would read all the code."""

    def __call__(self, parser: argparse.ArgumentParser, *_: Any) -> None:  # type: ignore[override]
        print("napari-emseg", identity())
        parser.exit()


def build_parser() -> argparse.ArgumentParser:
    """The parser. `command` in its result names a function of `commands`."""
    parser = _Parser(
        prog="emseg",
        description="From raw electron microscopy to neurons.",
        epilog=_NAMING,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="Print the version, and exit.")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str, axes: bool = True) -> argparse.ArgumentParser:
        # An abbreviation that works today would break when a later flag shares its start.
        added = commands.add_parser(
            name, help=purpose, description=purpose, epilog=_NAMING, allow_abbrev=False
        )
        if axes:
            _add_reading(added)
        return added

    def project_command(name: str, purpose: str) -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        added.add_argument("project", metavar="PROJECT", help="A folder NAME.emseg.")
        return added

    demo = command("demo", "Open napari, segment a volume, and show the docks.")
    demo.add_argument(
        "volume", metavar="VOLUME", nargs="?", help="By default, a sample is offered."
    )
    demo.add_argument("--screenshot", metavar="PNG", help="Save a picture of the window, and exit.")

    _add_segment(command("segment", "Segment raw EM into neurons.", axes=False))

    train = command(
        "train", "Learn a model from raw EM and its labelled neurons, painted classes or answers."
    )
    _add_raw(train, "MODEL", "The model file to write, by custom NAME.emseg-model.")
    train.add_argument(
        "labels", metavar="LABELS", nargs="?", help="An id for each neuron; 0 is none."
    )
    train.add_argument(
        "--classes",
        metavar="V",
        help="Instead of LABELS: classes from 1, with 0 for unpainted, or a .emseg-strokes file.",
    )
    train.add_argument(
        "--constraints",
        metavar="PROJECT",
        help="Instead of LABELS: teach the model's edge classifier this project's answers.",
    )
    train.add_argument(
        "--synapses",
        metavar="FILE",
        help="Learn only to find these, between the neurons in LABELS: a table, a painted volume "
        "or strokes. The mask is then where FILE is complete.",
    )
    train.add_argument(
        "--class-names",
        metavar="A,B,...",
        help="By default membrane,cytoplasm,mitochondrion,synapse, or those of the strokes.",
    )
    train.add_argument(
        "--model",
        metavar="M",
        help="The model to fine-tune or teach; by default, the bundled one. "
        "With LABELS, its boundaries are kept and only merging is learnt.",
    )
    train.add_argument("--dictionary", metavar="D", help="Train on this k-means dictionary.")
    _add_given_steps(train)
    _add_mitochondria(train)
    _add_options(train, [*TRAIN_OPTIONS, *TEACHING_OPTIONS])

    dictionary = command("dictionary", "Learn the k-means dictionary from raw EM alone.")
    _add_raw(dictionary, "D", "The file to write, by custom NAME.emseg-dictionary.")
    dictionary.add_argument("--assignment", metavar="OUT", help="Also write each voxel's centre.")
    _add_options(dictionary, DICTIONARY_OPTIONS)

    predict = command("predict", "Predict affinities, (3, z, y, x), or classes, (class, z, y, x).")
    _add_raw(predict, "OUT", _VOLUME_OUTPUT)
    _add_model(predict)
    _add_mask(predict)
    _add_scale(predict)
    _add_options(predict, PREDICT_OPTIONS, from_model=True)

    objects = command(
        "objects", "Give an id to each mitochondrion or other object, and count them."
    )
    _add_raw(objects, "OUT", _VOLUME_OUTPUT)
    objects.add_argument(
        "--model",
        metavar="M",
        help="A model file of painted classes. By default, the bundled detector.",
    )
    objects.add_argument(
        "--class",
        "--class-name",
        dest="class_name",
        metavar="NAME",
        help="One of the model's classes. By default, the mitochondria.",
    )
    objects.add_argument(
        "--table", metavar="CSV", help="Also write each object's sizes, place and doubt."
    )
    _add_mask(objects)
    _add_scale(objects)
    _add_options(objects, OBJECT_OPTIONS, from_model=True)

    align = command("align", "Shift and turn each section so that it lies on the one before.")
    _add_raw(align, "OUT", _VOLUME_OUTPUT)
    align.add_argument(
        "--transforms", metavar="FILE", help="Apply those of an earlier alignment, as to labels."
    )
    align.add_argument(
        "--save-transforms", metavar="FILE", help="Where to write them. Default: beside OUT."
    )
    _add_mask(align)
    _add_scale(align, blocks=False)

    _add_outline(command("outline", "Outline what lies at each point of a table."))
    _add_annotations(command("annotations", "Export an image's annotations, for training."))

    _add_synapses(command("synapses", "Find the synapses between neurons, or those of a project."))

    restore = command("restore", "Even out the flicker between sections, or frames, with EMISAC.")
    _add_raw(restore, "OUT", _VOLUME_OUTPUT)
    restore.add_argument(
        "--measure", action="store_true", help="Also print flicker and NIQE, before and after."
    )
    _add_mask(restore)
    _add_scale(restore)
    _add_options(restore, RESTORE_OPTIONS)

    follow = command("follow", "Follow one neurite from section to section, and write its mask.")
    _add_raw(follow, "OUT", _VOLUME_OUTPUT)
    follow.add_argument("voxel", metavar="Z,Y,X", type=_voxel, help="A voxel inside the neurite.")
    _add_model(follow)
    _add_given_steps(follow)
    _add_options(follow, FOLLOW_OPTIONS, from_model=True)

    command("doctor", "Print versions, devices and their speed, and check each GPU.", axes=False)

    evaluate = command("evaluate", "Score a segmentation against the truth.")
    evaluate.add_argument("segmentation", metavar="SEG", help="The labels to score.")
    evaluate.add_argument(
        "truth", metavar="TRUTH", nargs="?", help="The true labels; 0 is left out."
    )
    evaluate.add_argument("--json", action="store_true", help="Print one JSON object.")
    evaluate.add_argument(
        "--keep-borders", action="store_true", help="Also score voxels on the truth's borders."
    )
    evaluate.add_argument(
        "--synapses", metavar="FILE", help="For NRI: a table, NeuroProof's JSON or CREMI's HDF5."
    )
    evaluate.add_argument(
        "--skeletons",
        metavar="FILE",
        help="For run length: true ones as SWC, NML or a zip of them.",
    )
    _add_voxel_size(evaluate)
    _add_scale(evaluate)
    _add_options(evaluate, [TruthOptions, SynapseOptions, SkeletonOptions])

    convert = command("convert", "Copy a volume of any size into another format.")
    convert.add_argument("input", metavar="IN", help="The volume.")
    convert.add_argument("output", metavar="OUT", help=_VOLUME_OUTPUT)
    convert.add_argument("--overwrite", action="store_true", help="Replace OUT if it exists.")
    _add_voxel_size(convert)
    convert.add_argument(
        "--kind",
        choices=("image", "labels"),
        help="A pyramid averages an image, and never labels. By default, it is guessed.",
    )

    export = project_command("export", _EXPORT)
    exported = (
        f"Labels ({_WRITTEN}), meshes (.glb, .ply, .obj), skeletons (.swc, or .swc.zip with a file "
        "for each), the wiring (.graphml) or .csv. A .precomputed, for neuroglancer, also has "
        "shapes, sizes and synapses."
    )
    _add_output(export, "OUT", exported)
    export.add_argument("--neurons", metavar="ID", type=int, nargs="+", help="Only these neurons.")
    export.add_argument(
        "--table",
        choices=("neurons", "edits", "synapses", "connections", "contacts", "objects"),
        default="neurons",
        help="What a .csv holds.",
    )
    export.add_argument(
        "--synapses", metavar="FILE", help="For the wiring: use these, and not the project's."
    )
    export.add_argument(
        "--notes",
        action="store_true",
        help="Also put your notes into .glb, .swc.zip, .graphml and .precomputed.",
    )
    _add_scale(export, blocks=False)
    _add_options(export, [SynapseOptions])

    calibrate = project_command("calibrate", _CALIBRATE)
    calibrate.add_argument(
        "--voxel-size", metavar="Z,Y,X", type=_voxel_size, required=True, help="In nm."
    )

    mark = project_command("mark", _MARK)
    mark.add_argument(
        "table", metavar="TABLE", help="A CSV with the columns neuron, and type or colour or both."
    )

    add = project_command("add", _ADD)
    added = add.add_mutually_exclusive_group(required=True)
    added.add_argument("--synapses", metavar="FILE", help="A table, JSON or HDF5 file of them.")
    added.add_argument(
        "--objects", metavar="V", help="A volume of ids. They replace the class's earlier ones."
    )
    add.add_argument(
        "--class",
        dest="class_name",
        metavar="NAME",
        default="mitochondrion",
        help="What the objects are. By default, mitochondrion.",
    )
    _add_reading(add)
    _add_options(add, [SynapseOptions])

    combine = commands.add_parser(
        "combine", help=_COMBINE, description=_COMBINE, allow_abbrev=False
    )
    combine.add_argument("copies", metavar="COPY", nargs="+", help="A folder NAME.emseg.")
    _add_output(combine, "PROJECT", "The new project, NAME.emseg.")
    return parser


def _add_segment(segment: argparse.ArgumentParser) -> None:
    """The six options that most runs need come first, and the rest under a heading."""
    segment.usage, more = _SEGMENT_USAGE, segment.add_argument_group("more options")
    _add_raw(segment, "OUT", f"Labels, as {_WRITTEN}; or a project, NAME.emseg.", more)
    _add_model(segment)
    _add_reading(more)
    _add_given_steps(more)
    more.add_argument(
        "--constraints", metavar="PROJECT", help="Obey this project's answers, merges and splits."
    )
    _add_mitochondria(more)
    _add_scale(segment)
    leading = ("method", "threshold", "preset")
    _add_options(segment, SEGMENT_OPTIONS, from_model=True, leading=leading)


def _add_outline(outline: argparse.ArgumentParser) -> None:
    _add_raw(outline, "OUT", _VOLUME_OUTPUT)
    outline.add_argument("points", metavar="POINTS", help="A CSV with the columns z, y and x.")
    outline.add_argument(
        "--carry", action="store_true", help="Follow each through the neighbouring sections."
    )
    outline.add_argument(
        "--download",
        action="store_true",
        help="Fetch Segment Anything's weights from huggingface.co, unless they are at hand.",
    )
    outline.add_argument(
        "--sam-folder", metavar="FOLDER", help="Instead, a copy of facebook/sam2.1-hiera-tiny."
    )
    _add_model(outline)
    _add_options(outline, OUTLINE_OPTIONS, from_model=True)


def _add_annotations(annotations: argparse.ArgumentParser) -> None:
    _add_raw(annotations, "FOLDER", "For the image, its strokes, cells and checked objects.")
    annotations.add_argument(
        "--format", choices=EXPORT_FORMATS, default="tif", help="Of each volume. Default: tif."
    )
    annotations.add_argument(
        "--strokes", metavar="FILE", help="Instead of those that are kept with the image."
    )


def _add_synapses(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("raw", metavar="RAW", help="The EM volume; or a project, to add them to.")
    parser.add_argument("neurons", metavar="NEURONS", nargs="?", help="An id for each neuron.")
    parser.add_argument("-o", "--output", metavar="CSV", help="The table to write.")
    parser.add_argument("--overwrite", action="store_true", help="Replace CSV if it exists.")
    parser.add_argument(
        "--learn", action="store_true", help="In a project, first learn from its decisions."
    )
    _add_voxel_size(parser)
    _add_model(parser)
    _add_mask(parser)
    _add_scale(parser)
    _add_options(parser, FIND_SYNAPSE_OPTIONS, without=("network", "device"))


def _add_reading(parser: _Group) -> None:
    """What `volumes.read` obeys."""
    parser.add_argument("--axes", help=_AXES)
    parser.add_argument(
        "--box",
        metavar="Z0:Z1,Y0:Y1,X0:X1",
        help="Read only these voxels, counted as in neuroglancer. The result keeps their place.",
    )
    parser.add_argument(
        "--level", metavar="N", type=int, help="Read this level of a pyramid; 0 is the finest."
    )


def _add_mitochondria(parser: _Group) -> None:
    parser.add_argument(
        "--mitochondria", metavar="V", help="For context: their probability, or a mask of them."
    )


def _add_output(parser: _Group, output: str, output_help: str, more: _Group | None = None) -> None:
    parser.add_argument("-o", "--output", metavar=output, required=True, help=output_help)
    replace = f"Replace {output} if it exists."
    (more or parser).add_argument("--overwrite", action="store_true", help=replace)


def _add_raw(parser: _Group, output: str, output_help: str, more: _Group | None = None) -> None:
    parser.add_argument("raw", metavar="RAW", help="The EM volume.")
    _add_output(parser, output, output_help, more)
    _add_voxel_size(parser)


def _add_voxel_size(parser: _Group) -> None:
    parser.add_argument(
        "--voxel-size", metavar="Z,Y,X", type=_voxel_size, help="In nm; overrules the file's."
    )


def _add_model(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--model", metavar="M", help="A model file. By default, the bundled one.")


def _add_mask(parser: _Group) -> None:
    parser.add_argument(
        "--mask", metavar="V", help="0 is not tissue, and is left out. By default, it is found."
    )


def _add_given_steps(parser: _Group) -> None:
    _add_mask(parser)
    parser.add_argument("--boundaries", metavar="V", help="Use this boundary map or affinities.")
    parser.add_argument("--fragments", metavar="V", help="Use this over-segmentation.")


def _add_scale(parser: argparse.ArgumentParser, blocks: bool = True) -> None:
    group = parser.add_argument_group(
        description="Working by blocks, which too large a job does by itself."
    )
    group.add_argument(
        "--workers", metavar="N", type=int, help="Use this many processes of this machine."
    )
    group.add_argument("--scheduler", metavar="ADDRESS", help="Use this dask cluster.")
    if blocks:
        group.add_argument(
            "--block",
            metavar="Z,Y,X",
            type=_voxel,
            help="In voxels. Default: up to 17 million in all.",
        )


def _add_options(
    parser: argparse.ArgumentParser,
    classes: Sequence[type[Options]],
    from_model: bool = False,
    leading: Sequence[str] = (),
    without: Sequence[str] = (),
) -> None:
    for cls in classes:
        folded = any(option.name not in leading for option in cls.describe())
        group = parser.add_argument_group(description=cls.__doc__) if folded else parser
        for option in (each for each in cls.describe() if each.name not in without):
            stored = from_model and cls.kept_in_model
            default = "the model's" if stored else option.default
            listed = f" Any of {', '.join(option.choices or ())}; or none." * option.several
            (parser if option.name in leading else group).add_argument(
                option.flag,
                type=option.kind,
                choices=None if option.several else option.choices,
                metavar="A,B,..." if option.several else None if option.choices else "N",
                help=option.help + listed + ("" if default is None else f" Default: {default}."),
            )


def _voxel_size(text: str) -> tuple[float, ...]:
    try:
        return parse_voxel_size(text)
    except InputError as error:  # argparse would put its own words in place of a ValueError's
        raise argparse.ArgumentTypeError(error.message.worded(as_flag)) from None


def _voxel(text: str) -> tuple[int, ...]:
    parts = text.strip("()[] ").split(",")
    if len(parts) != 3 or not all(part.strip().isdecimal() for part in parts):
        raise argparse.ArgumentTypeError(f"{text!r} is not three whole numbers, such as 12,300,40")
    return tuple(map(int, parts))
