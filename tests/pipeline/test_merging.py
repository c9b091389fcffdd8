"""Second classifiers, mitochondria and answers, through the public calls and the command."""

import numpy as np
import pytest
from helpers import NM10, ROOT, cells, membranes, quiet, same_partition
from scipy import ndimage

from napari_emseg import InputError, Model, Project, evaluate, segment, train, write_volume
from napari_emseg.agglomerate.constraints import Constraint
from napari_emseg.cli import main
from napari_emseg.core.volume import Volume
from napari_emseg.graph.statistics import RESCORED_AREA
from napari_emseg.model.archive import read_archive, write_archive
from napari_emseg.model.model import contents_of
from napari_emseg.pipeline.apply import segment_fully
from napari_emseg.pipeline.job import Job
from napari_emseg.pipeline.steps.preparing import prepared_in_memory
from napari_emseg.proofread.review.active_learning import TeachingSession

COMMON = {"voxel_size": NM10, "progress": quiet}
WITH_SECOND = ROOT / "tests" / "data" / "format-2-judge.emseg-model"


def tissue(seed):
    """An image that shows the real borders, and a map that shows every border alike."""
    neurons = cells((14, 36, 72), 12, seed)
    fragments = neurons * 100 + cells(neurons.shape, 10, seed + 50)
    given = {"boundaries": 0.6 * membranes(fragments), "fragments": fragments}
    image = -ndimage.gaussian_filter(membranes(neurons), 0.5)
    return image, neurons, given | {"map_membranes": "high"} | COMMON


@pytest.mark.parametrize(
    "options",
    [
        {"edge_features": "none", "edge_training": "flat"},
        {"edge_features": ["shape-context", "image"], "edge_classifier": "mlp", "sure": 0},
    ],
)
def test_the_choices_of_training_reach_a_model_that_survives_its_file(options, tmp_path):
    (image, neurons, given), (other, truth, steps) = tissue(0), tissue(1)
    model = train(image, neurons, **given, **options)
    second_classifier = contents_of(model).second_classifier
    assert (second_classifier and second_classifier.describer.groups) == (
        ("image", "shape-context") if "sure" in options else None
    )
    model.save(tmp_path / "m")
    found, again = (segment(other, model=m, sure=0, **steps) for m in (model, tmp_path / "m"))
    assert evaluate(found, truth).vi < 0.3
    assert np.array_equal(found, again)


def test_costly_features_are_kept_for_the_edges_in_doubt():
    image, _, given = tissue(0)
    graphs = (segment_fully(image, model=None, sure=s, **given).graph for s in (0, 0.3, 0.5))
    every, some, none = (np.mean(graph.edge_statistics[:, RESCORED_AREA] > 0) for graph in graphs)
    assert every == 1 > some > none == 0


def test_a_stored_second_classifier_of_every_group_still_scores_as_it_did():
    image, _, given = tissue(2)
    graph = segment_fully(image[:, :24, :24], model=WITH_SECOND, sure=0, **cropped(given)).graph
    stored = np.load(WITH_SECOND.with_name("format-2-judge-opinions.npy"))
    assert stored.std() > 0.5
    np.testing.assert_allclose(
        graph.edge_statistics[:, -1] / graph.edge_statistics[:, -2], stored, atol=0.25
    )


def cropped(given):
    return given | {name: given[name][:, :24, :24] for name in ("boundaries", "fragments")}


@pytest.mark.parametrize(
    ("name", "spoil"),
    [("0/feature", lambda a: a + 9999), ("0/scale", np.zeros_like), ("codebooks/omp", np.ravel)],
)
def test_an_unsound_second_classifier(tmp_path, name, spoil):
    archive = read_archive(WITH_SECOND)
    archive.arrays[f"judge/{name}"] = spoil(archive.arrays[f"judge/{name}"])
    write_archive(tmp_path / "m", archive)
    with pytest.raises(InputError, match="damaged"):
        Model.load(tmp_path / "m")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"edge_features": "rays,shapes"}, "cannot be 'shapes'; choose statistics"),
        ({"edge_features": 3}, "cannot be 3"),
        ({"edge_features": "end-to-end,end-to-end-coarse", "copies": 100}, "lower `copies`"),
        ({"constraints": []}, "one thing to learn from"),
    ],
)
def test_bad_choices(raw, truth, options, message):
    with pytest.raises(InputError, match=message):
        train(raw, truth, **options, **COMMON)


def test_labels_and_a_model_teach_merging_and_keep_its_boundaries(raw, truth):
    box = np.s_[:20, :64, :64]
    model = train(raw[box], truth[box], model=Model.bundled(), method="mean", **COMMON)
    assert contents_of(model).boundaries is contents_of(None).boundaries
    assert "Boundaries: kept" in model.card


def test_mitochondria_as_a_mask_ids_or_probabilities_are_the_same():
    mask = cells((6, 20, 20), 8, 0) > 5

    def read(given):
        job = Job(Volume(mask, NM10), mitochondria=given)
        return prepared_in_memory(job, quiet).mitochondria

    for given in (mask, mask * 1.0, mask * np.uint8(255), mask * cells(mask.shape, 3, 0) * 900):
        assert np.array_equal(read(given), mask * 255)
    faint = np.random.default_rng(0).integers(90, size=mask.shape, dtype=np.uint8)
    assert np.array_equal(read(faint), faint)
    with pytest.raises(InputError, match="mitochondrion map"):
        read(mask[1:])


@pytest.fixture
def on_disk(tmp_path, monkeypatch):
    image, neurons, given = tissue(0)
    monkeypatch.chdir(tmp_path)
    volumes = {"raw": image, "mask": (given["fragments"] % 7 == 0).astype(np.uint8)}
    for name, array in (volumes | {n: given[n] for n in ("boundaries", "fragments")}).items():
        write_volume(f"{name}.tif", array)
    steps = "raw.tif --boundaries boundaries.tif --fragments fragments.tif --voxel-size 10,10,10"
    return image, neurons, given, steps.split()


def test_the_command_says_where_mitochondria_came_from(on_disk, capsys):
    for extra, said in ((["--mitochondria", "mask.tif"], "the given map"), ([], "were guessed")):
        command = ["segment", *on_disk[3], "--method", "context", "-o", "o.tif", "--overwrite"]
        assert main(command + extra) == 0
        assert said in " ".join(capsys.readouterr().err.split())


def test_a_projects_answers_teach_a_model_for_other_tissue(on_disk):
    (_, neurons, _, steps), (other, truth, given) = on_disk, tissue(1)
    assert main(["segment", *steps, "-o", "p.emseg", "--threshold", "0", "--sure", "0.5"]) == 0
    command = ["train", *steps, "--constraints", "p.emseg", "-o", "m"]
    assert main(command) == 2
    with Project.open("p.emseg") as project:
        while question := project.next_question():
            a, b = question.points
            project.answer(question, bool(neurons[a] == neurons[b]))
    assert main(command) == 0
    before, after = (
        evaluate(segment(other, model=m, sure=0.5, **given), truth).vi for m in (None, "m")
    )
    assert after < before / 2


def test_the_tutors_answers_hold_can_be_taken_back_and_are_not_asked_again():
    image, neurons, given = tissue(0)
    start = segment_fully(image, model=None, **given)
    session, answers, asked = TeachingSession(start), [], set()
    for _ in range(6):
        found = session.round(answers, [], 0.5, quiet)
        labels, (a, b) = found.segmentation.labels(), found.question.points
        assert all((labels[p] == labels[q]) == same for p, q, same in answers)
        asked.add(frozenset(start.fragments[at] for at in (a, b)))
        answers.append(Constraint(a, b, bool(neurons[a] == neurons[b])))
    assert len(asked) == 6
    assert "learnt 5 answers" in found.model.card
    first = session.round([], [], start.options.threshold, quiet)
    assert first.model is None
    assert same_partition(first.segmentation.labels(), start.labels())
    assert session.round([], [first.question], 0.5, quiet).question.points != first.question.points
