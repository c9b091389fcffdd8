from .contacts import GAP, find_contacts, joined
from .creation.carrying import decisions_for
from .creation.drafts import (
    discard_successor,
    finish_draft,
    is_draft,
    make_successor,
    needs_a_draft,
    start_draft,
)
from .creation.starting import segment_into_project, start_from_segmentation
from .edits.change import Change
from .edits.edit import STATUSES
from .edits.preview import EditPreview, NeuronMask
from .export.training_labels import training_labels
from .measuring import NEURON_COLUMNS, Column, Measurer
from .objects import column_stem
from .project import Project
from .review.active_learning import LearningRound, TeachingSession, question_about
from .review.queue import Question, box_around, fragments_in
from .review.ranking import BY_CONNECTIONS, BY_VOLUME
from .review.synapse_queue import SynapseQuestion
from .review.tracing import Tracer, nearest_voxel
from .snapshot import Snapshot
from .storage.folder import SUFFIX, Placement, is_project, require_project, require_room
from .storage.journal import LogEntry
from .storage.places import FOUR, ONE, SHAPES, Bookmark, LastView, Places, Viewpoint
from .store import FragmentGraph
from .voxels import Voxel
from .wiring import Partner, connections_of

__all__ = [
    "BY_CONNECTIONS",
    "BY_VOLUME",
    "FOUR",
    "GAP",
    "NEURON_COLUMNS",
    "ONE",
    "SHAPES",
    "STATUSES",
    "SUFFIX",
    "Bookmark",
    "Change",
    "Column",
    "EditPreview",
    "FragmentGraph",
    "LastView",
    "LearningRound",
    "LogEntry",
    "Measurer",
    "NeuronMask",
    "Partner",
    "Placement",
    "Places",
    "Project",
    "Question",
    "Snapshot",
    "SynapseQuestion",
    "TeachingSession",
    "Tracer",
    "Viewpoint",
    "Voxel",
    "box_around",
    "column_stem",
    "connections_of",
    "decisions_for",
    "discard_successor",
    "find_contacts",
    "finish_draft",
    "fragments_in",
    "is_draft",
    "is_project",
    "joined",
    "make_successor",
    "nearest_voxel",
    "needs_a_draft",
    "question_about",
    "require_project",
    "require_room",
    "segment_into_project",
    "start_draft",
    "start_from_segmentation",
    "training_labels",
]
