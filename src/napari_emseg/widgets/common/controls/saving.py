"""Asking where to save."""

from qtpy.QtWidgets import QFileDialog, QWidget

from napari_emseg.proofread import SUFFIX

VOLUME_KINDS = {
    ".h5": "HDF5",
    ".tif": "OME-TIFF",
    ".zarr": "OME-Zarr",
    ".mrc": "MRC",
    ".nrrd": "NRRD",
    ".nii.gz": "NIfTI",
}


def ask_where_to_save(parent: QWidget, title: str, kinds: dict[str, str], stem: str) -> str | None:
    """A path, which the user has agreed to replace if it exists.

    Args:
        kinds: The name of each suffix.
        stem: The name to suggest.
    """
    filters = {f"{name} (*{suffix})": suffix[1:] for suffix, name in kinds.items()}
    dialog = QFileDialog(parent, title, filter=";;".join(filters))
    dialog.setAcceptMode(QFileDialog.AcceptMode.AcceptSave)
    dialog.selectFile(stem)
    # The dialog adds the suffix itself, so that it is the full name whose replacing is confirmed.
    dialog.setDefaultSuffix(next(iter(filters.values())))
    dialog.filterSelected.connect(lambda chosen: dialog.setDefaultSuffix(filters[chosen]))
    return dialog.selectedFiles()[0] if dialog.exec() else None


def ask_for_folder(parent: QWidget, title: str) -> str:
    """One that exists, or ""."""
    return QFileDialog.getExistingDirectory(parent, title)


def ask_where_to_keep_project(parent: QWidget) -> str | None:
    """The path of a new project."""
    name = ask_where_to_save(parent, "Start a project", {SUFFIX: "Projects"}, "proofreading")
    return name and name.removesuffix(SUFFIX) + SUFFIX
