"""The paper's Algorithm "SGD with adaptive step size control", line by line in NumPy.

It shares no code with the package. Comments mark where our method departs from the print.
"""

from typing import NamedTuple

import numpy as np


class Snapshot(NamedTuple):
    """The state once a batch has been dealt with."""

    w: np.ndarray
    alpha: float
    L: float
    variance: float
    g: float
    rejected: bool


def exp_smooth(q, q_plus, gamma):
    return gamma * q + (1 - gamma) * q_plus


def initial_search(f, df, H_inv, w, alpha, eta_alpha):
    """Departure: it stays on the first batch, may grow, and asks for half the linear decrease."""
    d = H_inv @ df(w)

    def good(size):
        return f(w - size * d) <= f(w) - size * (df(w) @ d) / 2

    if good(alpha):
        while good(alpha / eta_alpha):
            alpha /= eta_alpha
    while not good(alpha):
        alpha *= eta_alpha
    return alpha


def adaptive_sgd(batches, w, alpha, H_inv, eta_alpha, eta, first_local_batch):
    """Yield a snapshot for each batch, which is a pair of functions: the loss and its gradient."""
    batches = enumerate(batches)
    _, (f, df) = next(batches)
    alpha = initial_search(f, df, H_inv, w, alpha, eta_alpha)
    L, variance, g = 1 / alpha, 0.0, df(w) @ H_inv @ df(w)
    w = w - alpha * H_inv @ df(w)
    previous = f, alpha
    line_search = False
    yield Snapshot(w, alpha, L, variance, g, False)

    k = 1
    for number, (f, df) in batches:
        gamma = 1 - (k + 1) ** -eta  # Departure: γ₁ would be 0.
        if previous is not None:  # Departure: also if this step is then rejected.
            f_previous, alpha_previous = previous
            variance = exp_smooth(variance, (f(w) - f_previous(w)) / alpha_previous, gamma)
            previous = None

        w_next = w - alpha * H_inv @ df(w)
        if f(w_next) > f(w):
            if line_search:  # Inside SLS: shrink, and sample a new batch for the same k.
                alpha *= eta_alpha
            else:
                line_search = True
                k += 1
            yield Snapshot(w, alpha, L, variance, g, True)
            continue

        line_search = False
        norm_squared = df(w) @ H_inv @ df(w)
        L_observed = 2 * (f(w_next) - f(w) + alpha * norm_squared) / (alpha**2 * norm_squared)
        L = exp_smooth(L, L_observed, gamma)
        g = exp_smooth(g, norm_squared, gamma)
        previous = f, alpha
        counted_variance = max(variance, 0) if number >= first_local_batch else 0
        suggested = (g - counted_variance) / (L * g)
        if suggested > 0:
            alpha = exp_smooth(alpha, suggested, gamma)
        w = w_next
        k += 1
        yield Snapshot(w, alpha, L, variance, g, False)
