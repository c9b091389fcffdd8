import numpy as np
import pytest
from helpers import NM10, quiet

from napari_emseg import Project


@pytest.fixture
def make(tmp_path):
    """Makes projects, and closes them afterwards."""
    made = []

    def create(labels, **keywords):
        keywords = {"voxel_size": NM10, "progress": quiet} | keywords
        made.append(Project.create(tmp_path / f"my é {len(made)}.emseg", labels, **keywords))
        return made[-1]

    yield create
    for project in made:
        project.close()


@pytest.fixture
def slabs():
    """Four neurons side by side along x, each 10 wide, under a row of background."""
    labels = np.broadcast_to(np.repeat([3, 5, 255, 9], 10), (8, 12, 40)).astype(np.uint8)
    labels[:, 0] = 0
    return labels
