"""`emseg outline` and `emseg annotations`."""

from argparse import Namespace

from napari_emseg.cli.terminal import terminal_progress
from napari_emseg.cli.volumes import read
from napari_emseg.io.volumes.access import as_input
from napari_emseg.painting.clicks.options import OUTLINE_OPTIONS, OutlineOptions


def outline(arguments: Namespace) -> None:
    """Outline what lies at each point of a table."""
    from napari_emseg.painting.clicks.points import OutlineMethod, outlines_to
    from napari_emseg.pipeline.destination import Destination
    from napari_emseg.pipeline.job import Job, placed

    options = {o.name: getattr(arguments, o.name) for c in OUTLINE_OPTIONS for o in c.describe()}
    by = OutlineOptions.pick(options).outline_by
    method = OutlineMethod(by, arguments.sam_folder, arguments.download)
    inputs = as_input(arguments.raw, arguments.axes), arguments.points, arguments.model
    destination = Destination(arguments.output, arguments.overwrite, "labels", inputs)
    raw = placed(read(arguments.raw, arguments, lazy=True), arguments.voxel_size)
    job = Job.of(raw, arguments.model, options)
    with terminal_progress() as progress:
        _, count = outlines_to(
            job, arguments.points, method, arguments.carry, destination, progress
        )
    print(f"wrote {count:,} outline{'s' * (count != 1)} to {arguments.output}")


def annotations(arguments: Namespace) -> None:
    """Write the work on an image as plain volumes."""
    from napari_emseg.painting.export import export_annotations

    raw = read(arguments.raw, arguments, lazy=True)
    names = ("format", "strokes", "voxel_size", "overwrite")
    given = {name: getattr(arguments, name) for name in names}
    with terminal_progress() as progress:
        files = export_annotations(raw, arguments.output, **given, progress=progress)
    print(f"wrote {', '.join(file.name for file in files)} to {arguments.output}")
