"""From the arguments of `train` to a boundary method, and what it is to be told."""

from collections.abc import Set
from pkgutil import resolve_name

from napari_emseg.boundaries.method import ClassPredictor, TrainingSetup
from napari_emseg.boundaries.methods import FOR_CLASSES, FOR_NEURONS, METHODS, dictionary_users
from napari_emseg.core.errors import InputError
from napari_emseg.core.messages import Setting
from napari_emseg.core.volume import VoxelSize
from napari_emseg.model.contents import ModelContents
from napari_emseg.pipeline.choice import likely_choice
from napari_emseg.training.options import TrainOptions

ONE_SOURCE = (
    "there must be one thing to learn from",
    ("give either labels or ", Setting("classes"), " or ", Setting("constraints")),
)


def chosen_method(given: Set[str], named: str | None, keeps_boundaries: bool) -> str:
    """The boundary method, or `InputError` if the `given` arguments do not go together."""
    painted = "classes" in given
    users = dictionary_users(painted=painted)
    usual = FOR_CLASSES if painted else FOR_NEURONS
    method = named or (users[0] if "dictionary" in given else usual)
    if len(given & {"labels", "classes", "constraints"}) != 1:
        raise InputError(*ONE_SOURCE)
    if "constraints" in given and (named or "dictionary" in given):
        raise InputError(
            "answers teach only merging",
            ("drop ", Setting("boundary_method"), " and ", Setting("dictionary")),
        )
    if painted and given & {"boundaries", "fragments"}:
        raise InputError(
            "classes are learnt from raw EM alone",
            ("drop ", Setting("boundaries"), " and ", Setting("fragments")),
        )
    if painted and not METHODS[method].learns_classes:
        raise InputError(f"{method} learns from neurons only", "give LABELS, or another method")
    if not painted and "class_names" in given:
        raise InputError(
            "there are class names but no classes",
            ("give ", Setting("classes"), ", or drop the names"),
        )
    if keeps_boundaries and (named or given & {"boundaries", "dictionary"}):
        raise InputError(
            "with LABELS, a model keeps its own boundaries",
            ("drop ", Setting("model"), ", or the other source"),
        )
    if "dictionary" in given and (method not in users or "boundaries" in given):
        raise InputError(
            f"only {' or '.join(users)} uses a dictionary",
            ("train with it, or drop ", Setting("dictionary")),
        )
    return method


def predictor_class(method: str) -> type[ClassPredictor]:
    """The class of a boundary method. Unless it `learns_classes`, it is a `BoundaryPredictor`."""
    return resolve_name(METHODS[method].predictor)


def training_setup(
    options: TrainOptions, depth: int, voxel_size: VoxelSize, model: ModelContents, seconds: float
) -> TrainingSetup:
    """What a boundary method needs to know of the arguments of `train`."""
    start = likely_choice(model, depth, voxel_size, options.run).network
    if start is None:
        raise InputError(
            "the model to start from is no convnet that was trained on neurons",
            "choose one that is, or the bundled one",
        )
    return TrainingSetup(
        voxel_size=voxel_size,
        options=options.boundaries,
        seconds=max(seconds, 0.1),
        seed=options.training.seed,
        device=options.run.device,
        start=start,
    )
