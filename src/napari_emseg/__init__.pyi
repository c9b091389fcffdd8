from .cli.terminal import progress_bar
from .core.errors import Cancelled, InputError, InputWarning
from .core.progress import Report
from .core.volume import Volume
from .io.volumes.access import read_volume, write_volume
from .measure.run_length import SkeletonScores
from .measure.scores import Scores
from .model.model import Model
from .painting.clicks.points import outline
from .painting.export import export_annotations
from .pipeline.apply import predict, segment
from .pipeline.evaluation import evaluate
from .pipeline.finding import find_objects
from .pipeline.following import follow
from .pipeline.restoring import align, restore
from .pipeline.synapses import find_synapses
from .proofread.edits.change import Change
from .proofread.project import Project
from .proofread.review.queue import Question
from .training.dictionary import Dictionary
from .training.train import train

__all__ = [
    "Cancelled",
    "Change",
    "Dictionary",
    "InputError",
    "InputWarning",
    "Model",
    "Project",
    "Question",
    "Report",
    "Scores",
    "SkeletonScores",
    "Volume",
    "align",
    "evaluate",
    "export_annotations",
    "find_objects",
    "find_synapses",
    "follow",
    "outline",
    "predict",
    "progress_bar",
    "read_volume",
    "restore",
    "segment",
    "train",
    "write_volume",
]
