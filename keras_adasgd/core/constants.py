"""The empirical constants of the method. docs/how-it-works/adaadam.md explains each."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Constants:
    """A sweep passes other values to `update`, where they may also be traced."""

    # Added up over the kernels, one step comes to this share of a kernel's size.
    rate: float = 0.12
    # A kernel whose output is normalized adds this much to the depth, and any other adds 1.
    normalized_depth: float = 0.15
    # Beyond this depth, that of an untrained model grows only with the square root of its kernels.
    shallow_depth: float = 4.0
    # A scalar's size is this share of its value.
    small_share: float = 0.1

    # The k-th step changes the logarithm of a gain by gain_rate / √k times a cosine.
    gain_rate: float = 1.5
    # The tensor's own cosine has this share in it, and the mean of all kernels has the rest.
    own_share: float = 0.5
    # A gain stays within this factor of 1. Its upper limit rises to this during the warm-up.
    # It also limits how far the size of a tensor that starts small is raised.
    most_gain: float = 6.0
    # During this share of the run, the upper limit holds back the raise of such a kernel.
    held_share: float = 0.025

    # With full headroom, the gain disregards this share of the steps' noise, which the final decay
    # will undo. The step then takes the second share from the newest gradient, and the rest from m.
    undone_noise: float = 1.0
    newest_share: float = 0.35

    # The warm-up takes this share of the run, where a run counts as at most `long_run` steps.
    warm_up_share: float = 0.1
    long_run: float = 2000.0
    # A run of unknown length counts as this many steps.
    usual_run: float = 500.0

    # The lowest weight of a new gradient in m, which is Adam's 1 − β₁, and in every recent mean.
    least_first_weight: float = 0.05
    # Without a final decay, an oscillation must die out by itself. A run of unknown length uses
    # this as β₁, and as a factor on the step size.
    caution: float = 0.5
    # Outside `fit`, its steps also fall as 1/√(1 + k / settling), down to this share. In or out of
    # `fit`, a gain's limit grows beyond a size of 1 by at most k / settling.
    settling: float = 200.0
    settled_share: float = 0.3

    # Below this share of its peak, the gradient has vanished: ε takes over, and the gains fall.
    vanished: float = 1e-4

    # The weight of a new gradient in a kernel's leading direction.
    direction_weight: float = 0.1
    # That direction keeps at least this share of its length. A target's offset is learned along it.
    damping_floor: float = 0.25

    # A kernel that has moved by its size is pulled back by this many standard errors of its mean
    # gradient. Beyond `far` times its size the pull levels off, since that size was too small.
    pull: float = 1.25
    far: float = 2.5
    # Once any kernel has moved by this many times its size, half of every pull is left.
    too_far: float = 3.0
    # A script that stops early on held-out data has a guard of its own, and gets this share.
    watched_share: float = 0.33
    # With fewer batches in a pass, their gradients differ too little to show the data's noise.
    few_batches: float = 4.5
    # A single batch shows none of it, and counts as if it had this many others to differ from.
    whole_batch: float = 0.2
    # A model can overfit little, and gets half of the pull, if its kernels would fill a square of
    # this side. The side grows by the second number for each batch in a pass.
    small_side: float = 20.0
    side_per_batch: float = 0.5
    # The pull fades once the direction's mean square is below this share of what noise would give.
    calm_share: float = 0.33
