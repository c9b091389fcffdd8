import itertools

import numpy as np
import pytest
from helpers import cells, quiet, same_partition, serial_sections
from scipy import ndimage, optimize, sparse

from napari_emseg import InputWarning, evaluate, segment
from napari_emseg.linking.fusion import program as candidates
from napari_emseg.linking.fusion.program import Program, solve
from napari_emseg.pipeline.apply import segment_fully

COMMON = {"voxel_size": (30, 12, 12), "method": "fusion", "map_membranes": "high"}


def fused(walls, progress=quiet, **options):
    return segment(-walls, boundaries=walls, progress=progress, **COMMON | options)


def tiny_program(seed):
    """Three sections of two fragments, each alone or both together, with six random links."""
    rng = np.random.default_rng(seed)
    members = sparse.csr_array(np.kron(np.eye(3), [[1, 0], [0, 1], [1, 1]]))
    upper = rng.integers(6, size=6)
    ends = np.column_stack([upper, upper // 3 * 3 + 3 + rng.integers(3, size=6)])
    return Program(members, rng.random(9), ends, rng.random(6))


def allowed(program, segments, links):
    ends = program.ends[links]
    return (
        (segments @ program.members.toarray()).max() <= 1
        and segments[ends].all()
        and all(len(face) == len(set(face)) for face in ends.T)
    )


@pytest.mark.parametrize("seed", range(9))
def test_the_solver_finds_what_enumeration_does(seed):
    program = tiny_program(seed)
    masks = [np.array(list(itertools.product([False, True], repeat=n))) for n in (9, 6)]
    best = max(
        segments @ program.segment_rewards + links @ program.link_rewards
        for segments in masks[0][(masks[0] @ program.members.toarray()).max(axis=1) <= 1]
        for links in masks[1]
        if segments[program.ends[links]].all() and allowed(program, segments, links)
    )
    segments, links, gap = solve(program, 10, gap=0)
    assert allowed(program, segments, links)
    assert segments @ program.segment_rewards + links @ program.link_rewards == pytest.approx(best)
    assert gap == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("dams", ["mean", "lowest"])
def test_candidates_measure_what_their_pixels_do(dams):
    walls = np.stack(
        [ndimage.gaussian_filter(np.random.default_rng(z).random((30, 30)), 2) for z in range(3)]
    )
    walls = np.clip((walls - 0.4) * 5, 0, 1)
    result = segment_fully(
        -walls, boundaries=walls, fragments=cells(walls.shape, 12, 0), model=None, progress=quiet,
        dams=dams, branching="no", **COMMON,
    )  # fmt: skip
    program, sections, _ = candidates.enumerate_candidates(result.prepared, result.prepared.options)
    masks = program.members.toarray()[:, result.fragments].astype(bool)
    assert len({mask.tobytes() for mask in masks}) == len(masks) > 12
    assert [np.flatnonzero(mask.any(axis=(1, 2))).tolist() for mask in masks] == sections[
        :, None
    ].tolist()
    inside = np.floor(255 * (1 - walls) + 0.499) / 255
    for (a, b), reward in zip(program.ends, program.link_rewards, strict=True):
        z = sections[a]
        first, second = masks[a, z], masks[b, z + 1]
        moved = 12 * np.linalg.norm(np.subtract(*map(ndimage.center_of_mass, (first, second))))
        likeness = (first & second).sum() / np.sqrt(first.sum() * second.sum())
        likeness *= np.exp(-0.5 * (moved / candidates._DISPLACEMENT_NM) ** 2)
        likeness *= inside[z : z + 2].min(axis=0)[first & second].mean()
        assert reward == pytest.approx(likeness * (first.sum() + second.sum()), rel=1e-3)


def test_its_neighbours_decide_a_doubtful_section():
    """One faint membrane is real and another is not. No single height gets both right."""
    neurons, walls = serial_sections(5, drift=0)
    walls[2, 26:46, 21:27] *= 0.4
    walls[2, 50:, 59:61] = 0.45
    for height in (0.2, 0.4, 0.6):
        alone = fused(walls[2:3], method="mean", threshold=height)
        assert evaluate(alone, neurons[2:3]).vi > 0.05
    assert evaluate(fused(walls, branching="no"), neurons).vi < 0.02


def test_only_branching_follows_both_arms_of_a_fork():
    walls = np.ones((4, 40, 60), np.float32)
    walls[:, 1:-1, 1:-1] = 0
    walls[2:, :, 27:31] = 1
    for branching, arms in (("no", 2), ("yes", 1)):
        assert len(np.unique(fused(walls, branching=branching)[3, 20, [15, 45]])) == arms


@pytest.mark.parametrize("window", [3, 4, 5])
def test_a_sliding_window_gives_the_whole_result(window):
    neurons, walls = serial_sections(11)
    reports = []
    found = fused(walls, reports.append, fusion_window=window)
    assert same_partition(found, fused(walls, fusion_window=11))
    assert evaluate(found, neurons).vi < 0.05
    assert any("within 0.00% of the optimum" in report.notice for report in reports)


def test_running_out_of_time_is_reported(monkeypatch):
    (neurons, walls), milp = serial_sections(3), optimize.milp

    def ended(**changes):
        return lambda *a, **k: optimize.OptimizeResult(milp(*a, **k) | {"status": 1} | changes)

    monkeypatch.setattr(optimize, "milp", ended(mip_gap=0.25))
    with pytest.warns(InputWarning, match="within 25.00% .* raise `time_limit`"):
        fused(walls, None)
    monkeypatch.setattr(optimize, "milp", ended(x=None))
    with pytest.warns(InputWarning, match="greedily"):
        assert evaluate(fused(walls, None), neurons).vi < 0.05
    assert allowed(tiny_program(0), *solve(tiny_program(0), 1)[:2])
