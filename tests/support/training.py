"""Cross-validation on runs whose law is known."""

import numpy as np
from scipy import stats

import surrogate_is as sis
from surrogate_is.surrogates.candidates import own_candidates
from surrogate_is.surrogates.features import Features
from surrogate_is.surrogates.model import TrainingData
from surrogate_is.surrogates.scale import Scale
from surrogate_is.surrogates.search import select


def normals(d):
    return sis.Inputs([stats.norm()] * d)


def training_data(x, losses):
    return TrainingData(Features.at_points(normals(x.shape[1]), x), losses, 1, Scale(losses))


def selected(x, losses, regressors=None, **options):
    own = None if regressors is None else own_candidates(regressors)
    return select(training_data(x, losses), own, 5, np.random.default_rng(0), **options)
