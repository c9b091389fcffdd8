"""The synapse detector: its accuracy, its teaching, the check of tissue, and its time.

Arguments: [find] [degraded] [teach] [paint] [tissues] [--cache FOLDER]

The cross-validation on the training crop is printed by scripts/train_synapse_detector.py.
"""

import argparse
import sys
import time
from pathlib import Path

import h5py
import numpy as np
from scipy import ndimage
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

import napari_emseg as emseg
from benchmarks.shared.common import quiet, read, volume_name
from benchmarks.shared.intervals import interval
from napari_emseg.core.messages import Kind
from napari_emseg.detection.synapses.candidates import candidates_among
from napari_emseg.detection.synapses.detector import statistics_of
from napari_emseg.detection.synapses.found import COLUMNS
from napari_emseg.detection.synapses.options import DetectorOptions
from napari_emseg.pipeline.synapses import detector_of
from napari_emseg.training.synapses import Examples, Teacher

TRAIN, TEST = "cortex-synapses-train", "cortex-synapses-test"
WITHIN_NM, LEAST = 400, DetectorOptions().min_score


class Truth:
    """The listed synapses of a crop. Those whose partners are not known have none here."""

    def __init__(self, name):
        with h5py.File(volume_name(name, "").rstrip(":")) as file:
            self.size = file["raw"].attrs["resolution"]
            self.labels, self.searched = file["labels"][()], file["annotated"][()]
            listed = {key: values[()] for key, values in file["synapses"].items()}
        self.centres, self.outside = listed["centres"] * self.size, listed["outside"] * self.size
        self.neurons, self.clear = listed["neurons"], listed["neurons"].all(axis=1)
        self.sites = np.stack([listed["pre"], listed["post"]], axis=1)[self.clear].astype(int)

    def fitting(self, sites):
        """(find, synapse): whether it is near, and joins the same neurons in the same direction."""
        ids = np.reshape([self._neuron(*voxel) for voxel in sites.reshape(-1, 3)], (-1, 1, 2))
        near = cdist(sites.mean(axis=1) * self.size, self.centres) <= WITHIN_NM
        return near & ((ids == self.neurons).all(axis=2) | ~self.clear)

    def excused(self, sites):
        """Whether each lies where nobody searched, or by a synapse that is centred outside."""
        middles = sites.mean(axis=1)
        beside = (cdist(middles * self.size, self.outside) <= WITHIN_NM).any(axis=1)
        return beside | (self.searched[tuple(np.rint(middles).astype(int).T)] == 0)

    def counts(self, sites):
        """Hits, false finds and misses."""
        return matched(self.fitting(sites), self.excused(sites))

    def _neuron(self, z, y, x):
        around = self.labels[z, max(y - 8, 0) : y + 9, max(x - 8, 0) : x + 9]
        return self.labels[z, y, x] or np.bincount(around[around > 0], minlength=1).argmax()


def matched(fitting, excused):
    """Hits, false finds and misses, one to one."""
    finds, trues = linear_sum_assignment(fitting * (3 - excused[:, None]), maximize=True)
    hits = finds[fitting[finds, trues]]
    return len(hits), int(np.delete(~excused, hits).sum()), fitting.shape[1] - len(hits)


def f1(hits, false, missed):
    return 2 * hits / np.maximum(2 * hits + false + missed, 1)


def described(counts):
    """With a 95% interval, from drawing the hits and errors again."""
    drawn = np.random.default_rng(0).multinomial(sum(counts), np.divide(counts, sum(counts)), 10000)
    low, high = np.quantile(f1(*drawn.T), (0.025, 0.975))
    return "F1 {:.2f} ({:.2f} to {:.2f}): {} right, {} false, {} missed".format(
        f1(*counts), low, high, *counts
    )


def our_neurons(name, cache):
    """Those of the bundled model, which the folder `cache` may keep."""
    if cache is None:
        return emseg.segment(read(name, "raw"), progress=quiet)
    if not (path := cache / f"{name}.ours.npy").exists():
        cache.mkdir(parents=True, exist_ok=True)
        np.save(path, our_neurons(name, None))
    return np.load(path)


def sites_in(table):
    return table[list(COLUMNS[:6])].to_numpy().reshape(-1, 2, 3)


def find(cache):
    """The bundled detector on the test crop, and the processor's time beside that of segmenting."""
    raw, truth = read(TEST, "raw"), Truth(TEST)
    part = emseg.Volume(raw.data[:8, :256, :256], raw.voxel_size)  # which compiles the kernels
    emseg.find_synapses(part, emseg.segment(part, progress=quiet), tissue_check="skip")
    start = time.process_time()
    ours = emseg.segment(raw, progress=quiet)
    print(f"segmenting: {time.process_time() - start:.1f} s")
    for kind, neurons in (("our", ours), ("true", truth.labels)):
        start = time.process_time()
        table = emseg.find_synapses(raw, neurons, min_score=0.05)
        seconds, sites, scores = (
            time.process_time() - start,
            sites_in(table),
            table.score.to_numpy(),
        )
        print(f"{kind} neurons: {described(truth.counts(sites[scores >= LEAST]))}; {seconds:.1f} s")
        right = truth.fitting(sites).any(axis=1)
        for low, high in ((0.05, LEAST), (LEAST, 0.9), (0.9, 1.01)):
            rows = (scores >= low) & (scores < high) & (right | ~truth.excused(sites))
            print(f"  {right[rows].sum()} of {rows.sum()} right, at {scores[rows].mean():.2f}")


def other_microscopes(raw):
    """The image as it might have been taken, each with its step along z, y and x."""
    data, rng = raw.astype(np.float32), np.random.default_rng(0)

    def noisy(image, share):
        return image + share * image.std() * rng.standard_normal(image.shape, np.float32)

    binned = data.reshape(len(data), -1, 2, data.shape[2] // 2, 2).mean(axis=(2, 4))
    yield "12 nm pixels", noisy(binned, 0.3), (1, 2, 2)
    yield "60 nm sections", (data[::2] + data[1::2]) / 2, (2, 1, 1)
    yield "blurred, with a gamma of 2", ndimage.gaussian_filter(data**2, (0, 1.5, 1.5)), (1, 1, 1)
    yield "noisy", noisy(data, 0.7), (1, 1, 1)


def degraded(cache):
    """The bundled detector on worse images of the test crop, with its true neurons."""
    truth = Truth(TEST)
    for name, image, step in other_microscopes(read(TEST, "raw").data):
        neurons = truth.labels[tuple(slice(None, None, n) for n in step)]
        table = emseg.find_synapses(image, neurons, voxel_size=truth.size * step)
        print(f"{name}: {described(truth.counts(sites_in(table) * step))}")


def answered(teacher, truth, seed, start=None, marks=12, answers=60, at_once=5):
    """The models after random marks, and after the truth has also answered the questions."""
    yes = [*np.random.default_rng(seed).permutation(truth.sites)[:marks]]
    no, unsure, models = [], [], []
    for given in range(0, answers + 1, at_once):
        examples = Examples(*(np.array(p, int).reshape(-1, 2, 3) for p in (yes, no, unsure)))
        model, questions = teacher.teach(examples, start, quiet)
        models.append(model)
        for sites in questions.sites[: min(at_once, answers - given), None]:
            if truth.fitting(sites)[:, truth.clear].any():
                yes.append(sites[0])
            elif truth.fitting(sites[:, ::-1])[:, truth.clear].any():
                yes.append(sites[0, ::-1])
            else:
                unknown = truth.excused(sites)[0] or truth.fitting(sites).any()
                (unsure if unknown else no).append(sites[0])
    return models[0], models[-1]


def teach(cache, seeds=5):
    """From no detector: 12 marks and 60 answers on the training crop, scored on the test crop."""
    teacher = Teacher(read(TRAIN, "raw"), our_neurons(TRAIN, cache), quiet)
    taught, truth, scores = Truth(TRAIN), Truth(TEST), []
    tested = Teacher(read(TEST, "raw"), our_neurons(TEST, cache), quiet)
    patches = tested.lesson(Examples(truth.sites), quiet).patches  # measured once for all models

    def found_by(model):
        detector = detector_of(model, quiet)
        candidates = candidates_among(
            detector.judged(patches, statistics_of(patches, detector.usual))
        )
        return candidates.above(detector.scores(candidates), LEAST).sites

    for seed in range(seeds):
        counts = [truth.counts(found_by(model)) for model in answered(teacher, taught, seed)]
        print(f"seed {seed}: marks alone {described(counts[0])}; answered {described(counts[1])}")
        scores.append([f1(*each) for each in counts])
    print("marks alone {}, answered {}".format(*map(interval, np.transpose(scores))))


def painted_sites(classes):
    """The middles, in nm, of the connected parts of the class of synapses."""
    parts, count = ndimage.label(classes.data == 4, np.ones((3, 3, 3)))
    middles = ndimage.center_of_mass(parts > 0, parts, range(1, count + 1))
    return np.multiply(middles, classes.voxel_size)


def paint(cache):
    """Taught by the painted class of the fly's nerve cord, and scored by place alone."""
    given = read("vnc-train", "raw"), our_neurons("vnc-train", cache)
    model = emseg.train(*given, synapses=read("vnc-train", "classes"), progress=quiet)
    raw, true = read("vnc-test", "raw"), painted_sites(read("vnc-test", "classes"))
    sites = sites_in(emseg.find_synapses(raw, our_neurons("vnc-test", cache), model=model))
    first = np.unique(sites[:, 0], axis=0, return_index=True)[1]
    for kind, found in (("each presynaptic site", sites[first]), ("each row", sites)):
        near = cdist(found.mean(axis=1) * raw.voxel_size, true) <= WITHIN_NM
        print(f"vnc-test, {kind} once: {described(matched(near, np.zeros(len(found), bool)))}")


def tissues(cache):
    """What the bundled detector makes of other tissue, and of cortex that it has not seen."""
    ours = "vnc-test", "larva-test", "fafb-mito-test", "sbem-mito-test", "medulla-test"
    for name in (*ours, "fib-small-test", "cortex-test", TEST):
        reports = []
        try:
            table = emseg.find_synapses(
                read(name, "raw"), our_neurons(name, cache), progress=reports.append
            )
            doubted = any(r.message and r.message.kind is Kind.DOUBTFUL_RESULT for r in reports)
            print(f"{name}: {len(table)} synapses{', doubted' * doubted}")
        except emseg.InputError as error:
            print(f"{name}: refused, as {error.message.cause}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (find, degraded, teach, paint, tissues)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=[*parts], metavar="|".join(parts))
    parser.add_argument("--cache", type=Path, help="A folder that keeps our segmentations.")
    arguments = parser.parse_args()
    for name in arguments.parts:
        parts[name](arguments.cache)
        sys.stdout.flush()
