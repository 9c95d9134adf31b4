"""The named jobs."""

from collections.abc import Callable
from functools import partial

from benchmarks.everyday import awkward, images, loops, open_ended, tables, text
from benchmarks.everyday.script import BACKENDS, Job, Script
from benchmarks.everyday.wgan import Wgan

TF, JAX, TORCH = BACKENDS
Row = tuple[str, str, Callable[[], Script], str]

_DEVELOPMENT: list[Row] = [
    ("rare_class", "0.2% positives, class weights", tables.rare_class, TF),
    (
        "rare_class_tiny_batches",
        "0.5% positives, 8 narrow layers, batch 4",
        tables.rare_class_tiny_batches,
        JAX,
    ),
    ("raw_pixels", "Pixels of 0 to 255, logits", images.raw_pixels, TF),
    ("raw_pixels_softmax", "The same with a softmax output", images.raw_pixels_softmax, JAX),
    (
        "batchnorm_unscaled",
        "BatchNorm and L2 behind columns of 0 to 255",
        tables.batchnorm_unscaled,
        TF,
    ),
    (
        "pretrained_resnet",
        "All of ResNet-18, on images of 32 × 32",
        images.pretrained_resnet,
        TORCH,
    ),
    ("q_learning", "Q-learning without a target network", partial(loops.QLearning, 1), TF),
    ("q_learning_target", "Q-learning with a target network", partial(loops.QLearning, 50), JAX),
    ("pretrained_text", "Two layers of MiniLM", text.pretrained_text, JAX),
    ("sorted_digits", "Rows sorted by label", partial(awkward.sorted_rows, "digits", 64, 32), JAX),
    (
        "sorted_fashion",
        "The same in long runs of a label",
        partial(awkward.sorted_rows, "fashion", 128, epochs=4),
        JAX,
    ),
    (
        "two_scalars",
        "a·exp(−k·t) from a = 90 and k = 0.02",
        partial(awkward.exponential, (90, 0.02), (100, 0.01)),
        JAX,
    ),
    (
        "radial_basis",
        "Trainable centres at 300 ± 2",
        partial(awkward.radial_basis, (300, 300), 2),
        JAX,
    ),
    (
        "grid_world",
        "Q-learning on a grid, rewards of −1 and 10",
        partial(awkward.grid_world, 4, -1, 10, 32, 32),
        JAX,
    ),
    ("wgan", "WGAN with a gradient penalty, on digits", partial(Wgan, "digits"), JAX),
    ("wgan_ring", "The same on a ring of eight clusters", partial(Wgan, "ring"), JAX),
    (
        "canvas",
        "An image from noise of 0.002, 100 steps",
        partial(awkward.canvas, 0.002, 1, 100),
        JAX,
    ),
    ("canvas_long", "The same for 500 steps", partial(awkward.canvas, 0.002, 1, 500), JAX),
]
_SET_ASIDE: list[Row] = [
    ("fashion_mlp", "Fashion-MNIST, one layer with dropout", images.fashion_mlp, TF),
    ("convnet", "Two convolutions, pooling and dropout", images.convnet, TF),
    ("digits_early_stopping", "200 epochs with `EarlyStopping`", images.digits_early_stopping, TF),
    ("autoencoder", "Cross-entropy on pixels", images.autoencoder, JAX),
    ("siamese", "A contrastive loss on pairs of images", images.siamese, TF),
    ("breast_cancer", "400 rows of unscaled columns", tables.breast_cancer, JAX),
    ("diabetes", "Unscaled targets, `EarlyStopping`", tables.diabetes, JAX),
    ("prices", "Absolute error in dollars", tables.prices, TF),
    (
        "prices_by_batch",
        "A loop over `train_on_batch`, unscaled columns",
        tables.prices_by_batch,
        TF,
    ),
    ("forecast_lstm", "The next hour, by an LSTM", tables.forecast_lstm, JAX),
    (
        "forecast_convolution",
        "The same unscaled, by a convolution",
        tables.forecast_convolution,
        TF,
    ),
    ("recommender", "Embeddings of users and films", tables.recommender, TF),
    ("word_embeddings", "Mean of word embeddings, sigmoid", text.word_embeddings, TF),
    ("lora", "Two layers of MiniLM, through LoRA", text.lora, JAX),
    ("policy_gradient", "REINFORCE through sample weights", loops.PolicyGradient, TF),
    ("physics_informed", "A boundary value problem", loops.physics_informed, JAX),
    (
        "sorted_deep",
        "Sorted digits, four layers",
        partial(awkward.sorted_rows, "digits", 32, 32, 32, 32, epochs=15),
        TF,
    ),
    (
        "two_scalars_small",
        "a·exp(−k·t) from a = 0.003 and k = 40",
        partial(awkward.exponential, (0.003, 40), (0.002, 70)),
        TF,
    ),
    (
        "two_in_one",
        "a and k in one weight",
        partial(awkward.exponential, (90, 0.02), (100, 0.01), together=True),
        JAX,
    ),
    (
        "radial_basis_apart",
        "Centres at 2,000 and −5, each ± 0.5",
        partial(awkward.radial_basis, (2000, -5), 0.5),
        TF,
    ),
    (
        "grid_world_large",
        "A larger grid, rewards of −0.1 and 1",
        partial(awkward.grid_world, 6, -0.1, 1, 64, 64),
        JAX,
    ),
    (
        "canvas_bytes",
        "An image of 0 to 255 from noise of 1e-5",
        partial(awkward.canvas, 1e-5, 255, 300),
        TF,
    ),
]
_SET_ASIDE += [
    (f"{write.__name__}_{end.__name__}", description, partial(end, write), backend)
    for end, write, description, backend in (
        (open_ended.stopped, images.fashion_mlp, "That job until `EarlyStopping`", TF),
        (open_ended.stopped, images.siamese, "Likewise", TF),
        (open_ended.stopped, tables.recommender, "Likewise", TF),
        (open_ended.stopped, tables.forecast_convolution, "Likewise", TF),
        (open_ended.stopped, open_ended.normalized, "Three layers with BatchNorm, likewise", TF),
        (open_ended.streamed, open_ended.normalized, "The same from a generator", JAX),
        (open_ended.streamed, tables.forecast_lstm, "That job from a generator", JAX),
    )
]

JOBS = [Job(*row, development=True) for row in _DEVELOPMENT] + [Job(*row) for row in _SET_ASIDE]
# The jobs set aside that may stop early, or do not tell their length.
OPEN_ENDED = [
    job
    for job in JOBS
    if job.name in ("digits_early_stopping", "diabetes", "prices_by_batch")
    or job.name.endswith(("_stopped", "_streamed"))
]
