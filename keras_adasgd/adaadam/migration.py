"""Opens what AdaAdam and AdaSOAP saved in formats 1 and 2, as docs/how-it-works/code.md lists.

All formats begin with the same variables, up to the moments and AdaSOAP's bases. In the earlier
ones a slot for trials followed for each weight, then Keras's averages and accumulators, and in
format 2 three samples. The slots for trials and the samples are dropped.

A `tf.train.Checkpoint` holds only those first variables by position, and the others by name.
"""

import numpy as np

# The cells of the rule's record that are still in use. The others held the state of the trials.
CELLS = {
    "squared_gradient_norm": 2,
    "typical_size": 17,
    "age": 0,
    "steps": 1,
    "unwarmed": 6,
}
SAMPLES_IN_FORMAT = {1: 0, 2: 3}


def migrated(
    saved: list[np.ndarray], fresh: list[np.ndarray], first: int, weights: int, of_keras: int
) -> list[np.ndarray]:
    """Return the saved values in the current order, or unchanged if no earlier format fits.

    Args:
        fresh: Zeros for the variables that those formats lack, which then start anew.
        first: The number of variables that all formats begin with.
        of_keras: The number of Keras's averages and accumulators.
    """
    after_trials = first + weights
    if len(saved) - after_trials - of_keras not in SAMPLES_IN_FORMAT.values():
        return saved
    return saved[:first] + saved[after_trials : after_trials + of_keras] + fresh
