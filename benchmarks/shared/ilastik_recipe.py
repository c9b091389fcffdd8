"""The peer: ilastik's pixel classification and multicut workflows, assembled from elf."""

import numpy as np
from bioimage_cpp import filters
from elf.segmentation import learning, multicut, watershed, workflows
from skimage.segmentation import find_boundaries
from sklearn.ensemble import RandomForestClassifier

from napari_emseg.core.threads import core_count

SCALES = (0.7, 1.6, 3.5)
TRAINING_VOXELS = 50_000
WATERSHED = {"threshold": 0.5, "sigma_seeds": 1.0, "sigma_weights": 1.0, "min_size": 20}


def voxel_features(image, scales=SCALES):
    """For each voxel and scale, 9 filter responses, or 7 in 2D."""
    responses = []
    for scale in scales:
        responses.append(filters.gaussian_smoothing(image, scale))
        responses.append(filters.laplacian_of_gaussian(image, scale))
        responses.append(filters.gaussian_gradient_magnitude(image, scale))
        responses.append(filters.hessian_of_gaussian_eigenvalues(image, scale))
        responses.append(filters.structure_tensor_eigenvalues(image, scale / 2, scale))
    return np.hstack([response.reshape(image.size, -1) for response in responses])


class SectionClassifier:
    """Pixel classification alone, in 2D, from a volume of painted classes."""

    def __init__(self, raw, painted):
        self.forest = RandomForestClassifier(100, n_jobs=core_count(), random_state=0)
        rows = [
            self._features(a)[b.ravel() > 0] for a, b in zip(raw, painted, strict=True) if b.any()
        ]
        self.forest.fit(np.vstack(rows), painted[painted > 0])

    def classify(self, raw):
        return np.reshape([self.forest.predict(self._features(one)) for one in raw], raw.shape)

    def _features(self, section):
        return voxel_features(section.astype(np.float32), (1, 1.6, 3.5, 5, 10))


class IlastikRecipe:
    def __init__(self, raw, labels):
        image = raw.astype(np.float32)
        membrane = (find_boundaries(labels) | (labels == 0)).ravel()
        rows = np.random.default_rng(0).permutation(image.size)[:TRAINING_VOXELS]
        self.voxel_forest = RandomForestClassifier(100, n_jobs=core_count(), random_state=0)
        self.voxel_forest.fit(voxel_features(image)[rows], membrane[rows])
        self.edge_forest = workflows.edge_training(
            image,
            self.boundaries(image),
            labels,
            False,
            ws_kwargs=WATERSHED,
            n_threads=core_count(),
        )

    def boundaries(self, image):
        probabilities = self.voxel_forest.predict_proba(voxel_features(image))
        return probabilities[:, 1].astype(np.float32).reshape(image.shape)

    def segment(self, raw):
        image = raw.astype(np.float32)
        boundaries = self.boundaries(image)
        fragments, _ = watershed.distance_transform_watershed(boundaries, **WATERSHED)
        # elf 0.9.2 raises in its one-call workflow, so its steps are called one by one.
        graph, features = workflows._compute_features(
            image, boundaries, fragments, workflows.FEATURE_NAMES, False, core_count()
        )
        real = learning.predict_edge_random_forest(self.edge_forest, features, core_count())
        neurons = multicut.multicut_kernighan_lin(graph, multicut.compute_edge_costs(real))
        return np.asarray(neurons)[fragments] + 1
