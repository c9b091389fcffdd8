"""Options of the watersheds."""

from dataclasses import dataclass

from napari_emseg.core.options import Options, option


@dataclass(frozen=True, kw_only=True)
class FragmentOptions(Options):
    """How the volume is cut into fragments."""

    kept_in_model = True

    watershed: str = option(
        "auto",
        "Seeded in 3D, seeded in each section, on the affinity graph, or connected components. "
        "auto goes by sections where they are thick.",
        choices={
            "auto": "To suit the image",
            "3d": "Seeded, in 3D",
            "sections": "Seeded, by section",
            "affinity": "On affinities",
            "components": "Connected components",
        },
        caption="Watershed",
    )
    seed_level: float = option(
        0.3,
        "Seeded: seeds lie deep within areas whose boundary value is lower.",
        limits=(0, 1),
        caption="Seed threshold",
        only_with=("watershed", ("auto", "3d", "sections")),
    )
    seed_smoothing: float = option(
        10.0,
        "Seeded: smoothing in nm before seeds are placed. More gives fewer.",
        limits=(0, 200),
        caption="Seed smoothing, nm",
        only_with=("watershed", ("auto", "3d", "sections")),
    )
    min_size: int = option(
        30,
        "Smaller fragments, in voxels, go to their neighbours (T_s).",
        limits=(1, 10**7),
        caption="Min. fragment, voxels",
    )
    affinity_low: float = option(
        0.3,
        "Affinity: weaker edges are cut (T_l).",
        limits=(0, 1),
        caption="Low affinity threshold",
        only_with=("watershed", ("affinity",)),
    )
    affinity_high: float = option(
        0.99,
        "Affinity: stronger edges always join (T_h).",
        limits=(0, 1),
        caption="High affinity threshold",
        only_with=("watershed", ("affinity",)),
    )
    affinity_edge: float = option(
        0.3,
        "Affinity: the weakest edge over which a small basin may join (T_e).",
        limits=(0, 1),
        caption="Small-fragment threshold",
        only_with=("watershed", ("affinity",)),
    )
    component_level: float = option(
        0.9,
        "Components: edges this strong or stronger join two voxels.",
        limits=(0, 1),
        caption="Affinity threshold",
        only_with=("watershed", ("components",)),
    )
