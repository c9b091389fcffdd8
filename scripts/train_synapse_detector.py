"""Train the bundled detector of synapses in mammalian cortex, and print its cross-validation.

    python scripts/train_synapse_detector.py [FOLDER]

It reads the real volumes from EMSEG_DATA, and takes about two minutes. FOLDER keeps our
segmentations of them. Those only vary the neurons' borders: the detector uses no network.
"""

import csv
import sys
from pathlib import Path

import numpy as np

from napari_emseg.detection.synapses.learning import learn
from napari_emseg.detection.synapses.marks import UNSURE, Marks
from napari_emseg.model.model import SYNAPSES
from napari_emseg.training.synapses import Examples, Teacher, synapse_model

sys.path.append(str(Path(__file__).parents[1]))
from benchmarks.annotation.synapses import LEAST, TRAIN, Truth, described, our_neurons
from benchmarks.shared.common import quiet, read

MODEL_LABELLED = Path(__file__).with_name("model_labelled_synapses.csv")
CARD = """\
A detector of synapses in mammalian cortex: a linear model of the contacts between neurons.

It learnt from 32 synapses of Kasthuri et al. (Cell 2015; ODC-By 1.0), in neurons traced by Daniel
Berger. Their partners and directions are model-labelled. It also learnt from {count} model-labelled
synapses in the SNEMI3D training stack (Arganda-Carreras, Seung, Vishwanathan and Berger,
doi:10.5281/zenodo.7142003; CC BY 4.0). An earlier detector proposed those, and a language model
judged them in pictures. All are from one mouse, at 30 x 6 x 6 nm, and nearly all are asymmetric.
"""


def listed_lessons(truth, cache):
    places = np.concatenate([truth.outside, truth.centres[~truth.clear]])
    unsure = Marks(np.zeros((len(places), 2), np.uint64), places, np.full(len(places), UNSURE))
    for neurons in (truth.labels, our_neurons(TRAIN, cache)):
        teacher = Teacher(read(TRAIN, "raw"), neurons, quiet)
        lesson = teacher.lesson(Examples(truth.sites, searched=truth.searched), quiet)
        yield lesson._replace(marks=lesson.marks + unsure)


def model_labelled_lessons(rows, cache):
    for name in dict.fromkeys(row[0] for row in rows):
        raw = read(name, "raw")
        yes, unsure = (
            np.array([r[1:7] for r in rows if (r[0], r[7]) == (name, word)], int).reshape(-1, 2, 3)
            for word in ("synapse", "unsure")
        )
        examples = Examples(yes, unsure=unsure, searched=np.ones(raw.data.shape, bool))
        for neurons in (read(name, "labels"), our_neurons(name, cache)):
            yield Teacher(raw, neurons, quiet).lesson(examples, quiet)


def main(cache):
    truth, (_, *rows) = Truth(TRAIN), csv.reader(MODEL_LABELLED.read_text().splitlines())
    lessons = [*listed_lessons(truth, cache), *model_labelled_lessons(rows, cache)]
    detector, held_out = learn(lessons, None, quiet)
    for kind, candidates in zip(("true", "our"), held_out, strict=False):
        sites = candidates.above(detector.scores(candidates), LEAST).sites
        print(f"held out, {kind} neurons: {described(truth.counts(sites))}")
    card = CARD.format(count=sum(row[7] == "synapse" for row in rows))
    synapse_model(detector, truth.size.tolist(), card).save(SYNAPSES, overwrite=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]) if sys.argv[1:] else None)
