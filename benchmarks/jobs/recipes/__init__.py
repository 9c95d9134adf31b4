"""Published recipes, in our own code and at a size for one core.

The data, the batches, the widths and the runs are smaller than in the source. The depth, the
structure, the initializers, the optimizer's arguments, the schedule and the callbacks are its own.
Each script returns the recipe's metric, turned so that lower is better. A classifier's gives both
its loss and its error.
"""

from collections.abc import Callable
from typing import NamedTuple

from benchmarks.contenders import ADA_ADAM, ADAM, CLASS_CHANGED
from benchmarks.job import Job, Run, Trial
from benchmarks.jobs.recipes import classifiers, control, generative, structured, vision

TF, JAX, TORCH = "tensorflow", "jax", "torch"
ERROR, LOSS, DISTANCE, SHORT = "Error, %", "Loss", "Energy distance", "Steps short of 500"


class Recipe(NamedTuple):
    script: Callable[[Trial], Run | float]
    source: str
    metric: str
    backend: str

    def train(self, trial: Trial) -> Run:
        result = self.script(trial)
        return result if isinstance(result, Run) else Run(float(result))


def _example(path: str) -> str:
    return f"[Keras example](https://keras.io/examples/{path}/)"


def _on_github(name: str, repository: str) -> str:
    return f"[{name}](https://github.com/{repository})"


_CONVNEXT = _on_github("ConvNeXt-T", "facebookresearch/ConvNeXt")
_TRANSFER = "[Keras guide](https://keras.io/guides/transfer_learning/)"
RECIPES = {
    recipe.script.__name__: recipe
    for recipe in (
        Recipe(classifiers.convnext, _CONVNEXT, ERROR, TORCH),
        Recipe(classifiers.transfer, _TRANSFER, ERROR, TORCH),
        Recipe(vision.unet, _example("vision/oxford_pets_image_segmentation"), LOSS, TF),
        Recipe(vision.simclr, _example("vision/semisupervised_simclr"), ERROR, TF),
        Recipe(generative.vq_vae, _example("generative/vq_vae"), LOSS, TF),
        Recipe(generative.real_nvp, _example("generative/real_nvp"), LOSS, JAX),
        Recipe(generative.ddim, _example("generative/ddim"), LOSS, TF),
        Recipe(generative.dcgan, _example("generative/dcgan_overriding_train_step"), DISTANCE, TF),
        Recipe(generative.wgan_gp, _example("generative/wgan_gp"), DISTANCE, TF),
        Recipe(structured.gnn, _example("graph/gnn_citations"), ERROR, JAX),
        Recipe(structured.fraud, _example("structured_data/imbalanced_classification"), ERROR, JAX),
        Recipe(control.dqn, _on_github("CleanRL", "vwxyzjn/cleanrl"), SHORT, TF),
        Recipe(control.ddpg, _example("rl/ddpg_pendulum"), "Cost of an episode", TF),
        Recipe(control.ppo, _example("rl/ppo_cartpole"), SHORT, TF),
    )
}
SET_ASIDE = "unet", "simclr", "real_nvp", "dcgan", "gnn", "ddpg"
BARE = "unet", "simclr", "vq_vae"

JOBS = [
    Job(
        name,
        recipe.source,
        recipe.train,
        (ADAM, CLASS_CHANGED, ADA_ADAM),
        recipe.backend,
        set_aside=name in SET_ASIDE,
        is_bare=name in BARE,
    )
    for name, recipe in RECIPES.items()
]
