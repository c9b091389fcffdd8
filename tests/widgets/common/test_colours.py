import numpy as np
import trimesh

from napari_emseg import Project
from napari_emseg.measure.colouring import touching_pairs
from napari_emseg.widgets.common.layers.colours import (
    ProjectColours,
    SectionColours,
    colours_of_labels,
    frozen_colours,
)

HUGE = 2**60


def assert_apart(colours, labels):
    ids, rows = np.unique(labels, return_inverse=True)
    a, b = colours.indices(ids)[touching_pairs(rows)].T
    assert (a != b).all()


def test_a_project_stays_apart_through_edits_and_recolours_only_what_it_must(tmp_path):
    rng = np.random.default_rng(0)
    labels = np.arange(1, 129, dtype=np.uint64).reshape(2, 8, 8).repeat(2, 1).repeat(2, 2) + HUGE
    with Project.create(tmp_path / "p.emseg", labels, voxel_size=(10, 10, 10)) as project:
        colours, forced = ProjectColours(project), 0
        for _ in range(60):
            a, b = rng.integers(labels.shape, size=(2, 3)).tolist()
            ids = np.unique(project.labels[...])
            before = colours.indices(ids)
            chance = rng.random()
            if chance < 0.2:
                project.undo()
            elif chance < 0.4:
                project.paint([a], None if chance < 0.3 else int(project.labels[tuple(b)]))
            elif project.labels[tuple(a)] != project.labels[tuple(b)]:
                project.merge(a, b)
            recoloured = colours.update()
            now = project.labels[...]
            assert_apart(colours, now)
            changed = ids[(colours.indices(ids) != before) & np.isin(ids, now)]
            assert set(changed.tolist()) <= set(recoloured)
            assert len(recoloured) <= 4
            forced += len(changed)
        ids = np.unique(project.labels[...])
        project.mark(ids[-1], colour="#102030")
        assert int(ids[-1]) in colours.update()
        np.testing.assert_allclose(255 * colours.rgb(ids[-1]), (16, 32, 48), atol=1e-3)
        project.export(tmp_path / "a.glb")
    assert forced
    with Project.open(tmp_path / "p.emseg") as project:
        assert np.array_equal(ProjectColours(project).rgb(ids), colours.rgb(ids))
    for name, mesh in trimesh.load_scene(tmp_path / "a.glb").geometry.items():
        light = ((colours.rgb(int(name.removeprefix("neuron_"))) + 0.055) / 1.055) ** 2.4
        np.testing.assert_allclose(mesh.visual.material.baseColorFactor[:3], 255 * light, atol=1)


def test_the_canvas_shows_a_chosen_colour(viewer, tmp_path):
    with Project.create(
        tmp_path / "p.emseg", np.array([[[1, 2]]]), voxel_size=(9, 9, 9)
    ) as project:
        colours = ProjectColours(project)
        layer = viewer.add_labels(project.labels[0], colormap=colours.colormap(), opacity=1)
        project.mark(2, colour="#204060")
        colours.update()
        colours.show_in(layer)
        shown = viewer.export_figure(scale_factor=8, flash=False)[4, 4::8, :3]
        np.testing.assert_allclose(shown, 255 * project.colours([1, 2]), atol=2)


def test_the_canvas_shows_these_colours_even_for_huge_ids(viewer):
    # napari's own colours repeat after 49 ids, and floats cannot tell these apart.
    labels = np.array([[0, HUGE + 1, HUGE + 50, HUGE + 2]], np.uint64)
    colours = colours_of_labels(labels)
    assert_apart(colours, labels)
    layer = viewer.add_labels(labels, colormap=colours.colormap(), opacity=1)

    def shown():
        return viewer.export_figure(scale_factor=8, flash=False)[4, 4::8, :3] / 255

    np.testing.assert_allclose(shown()[1:], colours.rgb(labels[0, 1:]), atol=0.01)
    np.testing.assert_allclose(layer.get_color(HUGE + 50)[:3], colours.rgb(HUGE + 50))
    layer.selected_label, layer.show_selected_label = HUGE + 50, True
    assert shown().any(axis=1).tolist() == [False, False, True, False]
    np.testing.assert_array_equal(
        frozen_colours(layer)(labels[0].astype(np.uint64)), colours.rgb(labels[0])
    )

    small = np.array([[0, 1, 50, 2]], np.uint8)
    viewer.layers.clear()
    colours = colours_of_labels(small)
    viewer.add_labels(small, colormap=colours.colormap(small.dtype), opacity=1)
    np.testing.assert_allclose(shown()[1:], colours.rgb(small[0, 1:]), atol=0.01)

    every_pair = np.argwhere(np.ones((30, 30))).astype(np.uint32) + 1
    every_pair = np.c_[every_pair, np.zeros(900, np.uint32)].reshape(30, 90)
    layer = viewer.add_labels(every_pair, colormap=SectionColours().colormap())
    assert len(np.unique(layer.colormap.map(np.arange(1, 31)), axis=0)) == 30
