from .creation.starting import segment_into_project, start_from_segmentation
from .edits.change import Change
from .edits.edit import STATUSES
from .export.training_labels import training_labels
from .project import Project
from .review.queue import Question
from .review.ranking import BY_CONNECTIONS, BY_VOLUME
from .review.tracing import nearest_voxel
from .snapshot import Snapshot
from .storage.folder import SUFFIX, Placement, is_project, require_project, require_room
from .storage.journal import LogEntry
from .storage.places import FOUR, ONE, SHAPES, Bookmark, LastView, Place, Places
from .store import FragmentGraph
from .synapses import Partner
from .voxels import Voxel

__all__ = [
    "BY_CONNECTIONS",
    "BY_VOLUME",
    "FOUR",
    "ONE",
    "SHAPES",
    "STATUSES",
    "SUFFIX",
    "Bookmark",
    "Change",
    "FragmentGraph",
    "LastView",
    "LogEntry",
    "Partner",
    "Place",
    "Placement",
    "Places",
    "Project",
    "Question",
    "Snapshot",
    "Voxel",
    "is_project",
    "nearest_voxel",
    "require_project",
    "require_room",
    "segment_into_project",
    "start_from_segmentation",
    "training_labels",
]
