"""A causal transformer over the characters of WordNet's glosses, from scratch, at rising sizes."""

from functools import partial
from typing import NamedTuple

from benchmarks import contenders as c
from benchmarks import data
from benchmarks.job import Job
from benchmarks.jobs import transformer
from benchmarks.jobs.task import Task

INITIALIZERS = {"glorot": transformer.GLOROT, "normal": transformer.NORMAL}
# The sequences in a batch, and the steps of a run.
BATCHES = {"small": (8, 600), "large": (64, 300)}
HELD_OUT = 1000


class Size(NamedTuple):
    blocks: int
    width: int

    @property
    def weights(self) -> int:
        """Those of the blocks' kernels."""
        return 12 * self.blocks * self.width**2

    @property
    def heads(self) -> int:
        return max(2, self.width // 32) if self.width % 32 == 0 else self.width // 16


class Rung(NamedTuple):
    size: Size
    batch: str
    initializer: str


DEVELOPMENT = Size(2, 32), Size(8, 32)
# AdaSOAP, SOAP, Muon and Prodigy run on these, with the small batch.
MIDDLE = Size(8, 32), Size(4, 96)
# Each has a guess of AdamW's best rate. Only the first three are affordable with the large batch.
SIZES = {
    Size(2, 32): 1e-2,
    Size(8, 32): 1e-2,
    Size(4, 96): 3e-3,
    Size(24, 48): 3e-3,
    Size(6, 192): 1e-3,
    Size(3, 384): 1e-3,
}


def _glosses() -> data.Splits:
    train, *others = data.gloss_characters("noun")
    return data.Splits(train, *(split.first(HELD_OUT) for split in others))


def _job(rung: Rung) -> Job:
    (blocks, width), (batch_size, steps) = rung.size, BATCHES[rung.batch]
    build = partial(
        transformer.language_model, blocks, width, rung.size.heads, INITIALIZERS[rung.initializer]
    )
    is_middle = rung.size in MIDDLE and rung.batch == "small"
    others = (c.ADA_SOAP, c.TUNED_SOAP, c.TUNED_MUON, c.PRODIGY) if is_middle else ()
    return Job(
        f"{blocks}x{width}_{rung.batch}_{rung.initializer}",
        f"{steps} steps of {batch_size}",
        Task(_glosses, build, batch_size, steps),
        (c.TUNED_ADAMW, c.ADA_ADAM, *others),
        set_aside=rung.size not in DEVELOPMENT,
        guess=SIZES[rung.size],
        # With the large batch, the first seed's best rate can be unstable on the others.
        tunes_on_all_seeds=rung.batch == "large",
    )


RUNGS = {
    rung: _job(rung)
    for batch, sizes in (("small", SIZES), ("large", list(SIZES)[:3]))
    for rung in (Rung(size, batch, initializer) for size in sizes for initializer in INITIALIZERS)
}
JOBS = list(RUNGS.values())
