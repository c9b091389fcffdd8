import json
import zipfile

import numpy as np
import pytest
from helpers import cells, quiet

from napari_emseg import InputError, Project, Volume, evaluate, write_volume
from napari_emseg.cli import main

SIZE, OFFSET = np.array([40.0, 8, 8]), np.array([400.0, 8000, 1600])
# Twelve bars along x, each with 20 nodes that are 80 nm apart.
BARS = np.arange(1, 13).reshape(3, 4, 1).repeat(6, 0).repeat(20, 1).repeat(200, 2).astype("u4")
NODES = np.array(
    [[(z, y, x) for x in range(5, 200, 10)] for z in (3, 9, 15) for y in (10, 30, 50, 70)]
)
FAULTY = np.where(BARS == 2, 1, BARS)
FAULTY[..., 100:][FAULTY[..., 100:] == 3] = 20
RUN = (9 * 1.52**2 + 2 * 0.72**2) / (12 * 1.52)


def swc(trees, header=""):
    lines = [header]
    for tree in trees:
        for index, (z, y, x) in enumerate(tree):
            lines.append(f"{len(lines)} 0 {x} {y} {z} 1 {len(lines) - 1 if index else -1}")
    return "\n".join(lines)


def nml(trees, size):
    things = ""
    for number, tree in enumerate(trees):
        ids = 100 * number + np.arange(len(tree))
        nodes = (
            f'<node id="{n}" x="{x}" y="{y}" z="{z}"/>'
            for n, (z, y, x) in zip(ids, tree, strict=True)
        )
        edges = (f'<edge source="{n - 1}" target="{n}"/>' for n in ids[1:])
        things += f"<thing><nodes>{''.join(nodes)}</nodes><edges>{''.join(edges)}</edges></thing>"
    scale = '<scale z="{}" y="{}" x="{}"/>'.format(*size)
    return f"<things><parameters>{scale}</parameters>{things}</things>"


@pytest.fixture
def scored(tmp_path):
    def score(text, labels=FAULTY, offset=(0, 0, 0), name="a.swc", size=tuple(SIZE), **keywords):
        (tmp_path / name).write_text(text, "utf-8")
        volume = Volume(labels, size, tuple(offset))
        return evaluate(volume, skeletons=tmp_path / name, progress=quiet, **keywords)

    return score


def assert_right(scores):
    assert (scores.run_length_um, scores.best_run_length_um) == pytest.approx((RUN, 1.52))
    assert (scores.splits, scores.mergers) == (1, 1)


@pytest.mark.parametrize("unit", [SIZE, 1, 1000], ids=["voxels", "nm", "um"])
@pytest.mark.parametrize(("offset", "origin"), [(0, 0), (1, 0), (1, 1)])
def test_the_unit_and_the_origin_are_found(scored, unit, offset, origin):
    assert_right(scored(swc((NODES * SIZE + origin * OFFSET) / unit), offset=offset * OFFSET))


def test_nml_of_a_finer_level_and_zips(scored, tmp_path):
    fine = (NODES + OFFSET / SIZE) * (1, 2, 2)
    assert_right(scored(nml(fine, (40, 4, 4)), offset=OFFSET, name="a.nml"))
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("__MACOSX/._0.swc", b"\0\5")
        for number, tree in enumerate(NODES * SIZE):  # each neuron is in two pieces
            archive.writestr(f"cells/{number}.SWC", swc([tree[:10], tree[10:]]))
    scores = evaluate(Volume(BARS, tuple(SIZE)), skeletons=tmp_path / "a.zip", progress=quiet)
    assert (scores.run_length_share, scores.splits, scores.mergers) == (1, 0, 0)


def test_nodes_outside_and_on_nothing(scored):
    labels = BARS[..., :100] * (BARS[..., :100] > 6)
    scores = scored(swc(NODES, "# in voxels"), labels)
    assert (scores.best_run_length_um, scores.run_length_share) == pytest.approx((0.72, 0.5))
    assert (scores.splits, scores.mergers) == (0, 0)


def test_a_stray_node_is_no_merger(scored):
    labels = BARS.copy()
    labels[tuple(NODES[0, -1])] = 2
    assert (scored(swc(NODES), labels).splits, scored(swc(NODES), labels).mergers) == (1, 0)
    assert scored(swc(NODES[:, ::9])).mergers == 1


def test_without_a_voxel_size_there_is_only_a_share(scored):
    scores = scored(swc(NODES), size=None)
    assert (scores.run_length_um, scores.run_length_share) == (None, pytest.approx(RUN / 1.52))
    with pytest.raises(InputError, match="no voxel size"):
        scored(swc(NODES * SIZE, "# units: nm"), size=None)


def test_what_nothing_tells_is_asked(scored):
    text, blank = swc([[(1, 9, 9), (1, 9, 40)]]), np.ones_like(BARS)
    with pytest.raises(InputError, match="skeleton_unit"):
        scored(text, blank)
    assert scored(text, blank, skeleton_unit="nm").run_length_um == pytest.approx(0.031)
    assert scored("# in voxels" + text, blank).run_length_um == pytest.approx(0.248)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no two nodes"),
        ("1 0 5 5 5 1 -1\n2 0 9,5 5 5 1 1", "line 2"),
        ("1 0 5 5 5 1 -1\n1 0 9 5 5 1 1", "there twice"),
        ("1 0 5 5 5 1 -1\n2 0 9 5 5 1 7", "node 7 .* is missing"),
        ("1 0 5 5 5 1 -1\n2 0 nan 5 5 1 1", "no place"),
        (swc(NODES + 10**6), "do not fit"),
    ],
    ids=lambda value: value[:20],
)
def test_faulty_files_are_refused(scored, text, cause):
    with pytest.raises(InputError, match=cause):
        scored(text)


def test_our_own_export_scores_its_labels_as_perfect(tmp_path):
    volume = Volume(cells((20, 60, 60), 12, 0), tuple(SIZE), tuple(OFFSET))
    with Project.create(tmp_path / "a.emseg", volume, progress=quiet) as project:
        for name in ("a.swc", "a.swc.zip"):
            project.export(tmp_path / name)
            scores = evaluate(volume, volume, skeletons=tmp_path / name)
            assert (scores.vi, scores.run_length_share, scores.splits) == (0, 1, 0)


def test_the_order_z_y_x_is_noticed(scored):
    labels = cells((60, 60, 60), 30, 0)
    rng, trees = np.random.default_rng(0), []
    for neuron in range(1, 31):
        trees.append(rng.choice(np.argwhere(labels == neuron), 10))
    assert scored(swc(trees), labels, size=(10, 10, 10)).run_length_share == 1
    with pytest.raises(InputError, match="order is z, y, x"):
        scored(swc(np.array(trees)[..., ::-1]), labels, size=(10, 10, 10))


def test_the_command(tmp_path, capsys):
    write_volume(tmp_path / "a.h5", Volume(FAULTY, tuple(SIZE)))
    (tmp_path / "a.swc").write_text(swc(NODES))
    command = ["evaluate", str(tmp_path / "a.h5"), "--skeletons", str(tmp_path / "a.swc")]
    main([*command, "--json"])
    assert json.loads(capsys.readouterr().out)["run_length_um"] == pytest.approx(RUN)
    main(command)
    assert capsys.readouterr().out.split()[-2:] == ["mergers", "1"]
    assert main(command[:2])
    assert "no truth" in capsys.readouterr().err
