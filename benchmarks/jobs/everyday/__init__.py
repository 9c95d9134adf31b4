"""Scripts that nobody has tuned, with a bare `Adam()`: named ones, and random ones."""

import inspect
from functools import partial
from typing import Any

from benchmarks.contenders import ADA_ADAM, ADA_SOAP, ADAM, WITH_RATES
from benchmarks.job import Job
from benchmarks.jobs.everyday import awkward, generator, images, loops, overfitting, tables
from benchmarks.jobs.everyday.awkward import canvas, exponential, grid_world, radial_basis
from benchmarks.jobs.everyday.open_ended import normalized, streamed, until_stopped
from benchmarks.jobs.everyday.wgan import Wgan
from benchmarks.jobs.fit import scripted

TF, JAX = "tensorflow", "jax"
# A job's backend, its description, and a function with its arguments. That function writes the
# script, or is itself the script if it takes a `trial`.
Rows = dict[str, tuple[Any, ...]]

_DEVELOPMENT: Rows = {
    "rare_class": (TF, "0.2% positives, class weights", tables.rare_class),
    "rare_class_tiny_batches": (JAX, "0.5% positives, batch 4", tables.rare_class_tiny_batches),
    "raw_pixels": (TF, "Pixels of 0 to 255, logits", images.raw_pixels),
    "raw_pixels_softmax": (JAX, "The same with a softmax output", images.raw_pixels, "softmax"),
    "batchnorm_unscaled": (TF, "BatchNorm and L2, unscaled columns", tables.batchnorm_unscaled),
    "q_learning": (TF, "Q-learning without a target network", loops.QLearning, 1),
    "q_learning_target": (JAX, "Q-learning with a target network", loops.QLearning, 50),
    "sorted_digits": (JAX, "Sorted by label", awkward.sorted_rows, "digits", 6, 64, 32),
    "sorted_fashion": (JAX, "In long runs of a label", awkward.sorted_rows, "fashion", 4, 128),
    "two_scalars": (JAX, "a·exp(−k·t) from a = 90, k = 0.02", exponential, (90, 0.02), (100, 0.01)),
    "radial_basis": (JAX, "Trainable centres at 300 ± 2", radial_basis, (300, 300), 2),
    "grid_world": (JAX, "Q-learning on a grid, rewards of −1, 10", grid_world, 4, -1, 10, 32, 32),
    "wgan": (JAX, "WGAN with a gradient penalty, on digits", Wgan, "digits"),
    "wgan_ring": (JAX, "The same on a ring of eight clusters", Wgan, "ring"),
    "canvas": (JAX, "An image from noise of 0.002, 100 steps", canvas, 0.002, 1, 100),
    "canvas_long": (JAX, "The same for 500 steps", canvas, 0.002, 1, 500),
    "small_table": (JAX, "Diabetes, 100 epochs", overfitting.small_table),
    "text": (JAX, "An embedding and pooling, 10 epochs", overfitting.text),
    "rare_labels": (JAX, "Six labels, each on 0.7% of the rows", overfitting.rare_labels),
    "triplets": (JAX, "A recommender's missed items", overfitting.triplets),
    "stopped_with_batch_norm": (JAX, "A patience of 3", overfitting.stopped_with_batch_norm),
    "zero_loss": (JAX, "The highest loss once the data is fitted", overfitting.zero_loss),
    "one_sign": (JAX, "A weight under a gradient of one sign", overfitting.one_sign),
    "range_test": (JAX, "A fit after a range test", overfitting.range_test),
    "batch_loop": (JAX, "2,000 calls of `train_on_batch`", overfitting.batch_loop),
    "whole_batch": (JAX, "A noiseless fit on the whole batch", overfitting.whole_batch),
    "temperature": (JAX, "SAC's learned temperature", loops.temperature),
    "point_weights": (JAX, "A PINN whose points' weights ascend", loops.point_weights),
}
_SET_ASIDE: Rows = {
    "autoencoder": (JAX, "Cross-entropy on pixels", images.autoencoder),
    "siamese": (TF, "A contrastive loss on pairs of images", images.siamese),
    "breast_cancer": (JAX, "400 rows of unscaled columns", tables.breast_cancer),
    "prices": (TF, "Absolute error in dollars", tables.prices),
    "forecast_lstm": (JAX, "The next hour, by an LSTM", tables.forecast_lstm),
    "forecast_convolution": (TF, "The same unscaled, by a CNN", tables.forecast_convolution),
    "recommender": (TF, "Embeddings of users and films", tables.recommender),
    "policy_gradient": (TF, "REINFORCE through sample weights", loops.PolicyGradient),
    "physics_informed": (JAX, "A boundary value problem", loops.physics_informed),
    "sorted_deep": (TF, "Sorted, four layers", awkward.sorted_rows, "digits", 15, *[32] * 4),
    "two_scalars_small": (TF, "From a = 0.003 and k = 40", exponential, (0.003, 40), (0.002, 70)),
    "two_in_one": (JAX, "a and k in one weight", exponential, (90, 0.02), (100, 0.01), True),
    "radial_basis_apart": (TF, "Centres at 2,000 and −5, ± 0.5", radial_basis, (2000, -5), 0.5),
    "grid_world_large": (JAX, "A larger grid, rewards of −0.1, 1", grid_world, 6, -0.1, 1, 64, 64),
    "canvas_bytes": (TF, "An image of 0 to 255 from noise of 1e-5", canvas, 1e-5, 255, 300),
}
# These are set aside too. They may stop early, or do not tell their length.
OPEN_ENDED: Rows = {
    "prices_by_batch": (TF, "`train_on_batch`, unscaled columns", tables.prices_by_batch),
    "siamese_stopped": (TF, "That job until `EarlyStopping`", until_stopped, images.siamese),
    "recommender_stopped": (TF, "Likewise", until_stopped, tables.recommender),
    "forecast_convolution_stopped": (TF, "Likewise", until_stopped, tables.forecast_convolution),
    "normalized_streamed": (JAX, "BatchNorm, from a generator", streamed, normalized),
    "forecast_lstm_streamed": (JAX, "That job from a generator", streamed, tables.forecast_lstm),
}


def _named(name: str, backend: str, description: str, call: Any, *options: Any) -> Job:
    write, contenders = partial(call, *options), (ADAM, ADA_ADAM, ADA_SOAP, *WITH_RATES)
    train = write if "trial" in inspect.signature(write).parameters else scripted(write)
    return Job(name, description, train, contenders, backend, set_aside=name not in _DEVELOPMENT)


NAMED = [_named(name, *row) for name, row in (_DEVELOPMENT | _SET_ASIDE | OPEN_ENDED).items()]
FRESH = list(map(generator.job, generator.FRESH))
DEVELOPMENT = list(map(generator.job, generator.DEVELOPMENT))
