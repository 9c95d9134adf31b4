"""A causal transformer over the characters of WordNet's glosses, from scratch, at rising sizes."""

from functools import partial
from typing import NamedTuple

from benchmarks import contenders as c
from benchmarks import data
from benchmarks.job import Job
from benchmarks.jobs import transformer
from benchmarks.jobs.task import Task

BATCH_SIZE, STEPS, HELD_OUT = 8, 600, 1000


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


DEVELOPMENT = Size(2, 32), Size(8, 32)
# AdaSOAP, SOAP, Muon and Prodigy run on these.
MIDDLE = Size(8, 32), Size(4, 96)
# Each has a guess of AdamW's best rate.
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


def _job(size: Size) -> Job:
    build = partial(transformer.language_model, *size, size.heads, transformer.NORMAL)
    others = (c.ADA_SOAP, c.TUNED_SOAP, c.TUNED_MUON, c.PRODIGY) if size in MIDDLE else ()
    return Job(
        f"{size.blocks}x{size.width}",
        f"{STEPS} steps of {BATCH_SIZE}",
        Task(_glosses, build, BATCH_SIZE, STEPS),
        (c.TUNED_ADAMW, c.ADA_ADAM, *others),
        set_aside=size not in DEVELOPMENT,
        guess=SIZES[size],
        tunes_on_all_seeds=False,
    )


JOBS = list(map(_job, SIZES))
