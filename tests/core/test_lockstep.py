"""The whole of AdaAdam against a plain NumPy transcription of docs/how-it-works/adaadam.md."""

import keras
import numpy as np
import pytest

from keras_adasgd import AdaAdam, backend
from keras_adasgd.core import damping
from keras_adasgd.core.constants import Constants
from tests.support import compiled_step, to_numpy

c = Constants()


def rms(x):
    return np.sqrt(np.mean(x**2))


def blocks(tensor):
    """The sample: 64 times two rows by two columns."""
    matrix = tensor.reshape(-1, tensor.shape[-1] if tensor.ndim else 1)
    rows, columns = (
        [(first := (np.arange(64) * stride % 1 * n).astype(int)), (first + n // 2) % n]
        for n, stride in zip(matrix.shape, (2**0.5, (5**0.5 - 1) / 2), strict=True)
    )
    return np.array([[matrix[i, j] for j in columns] for i in rows])


def spread(kernel):
    b = blocks(kernel)
    gaps = b[0] - b[1], b[:, 0] - b[:, 1]
    return min(rms(gap) / 2**0.5 for gap, n in zip(gaps, kernel.shape, strict=True) if n >= 8)


class Transcription:
    """For the weights of `problem`, whose only vector is untrained."""

    def __init__(self, weights, length, damps):
        self.w, self.start, self.length, self.k = dict(weights), dict(weights), length, 0
        self.m, self.v = ({n: 0 * w for n, w in weights.items()} for _ in range(2))
        self.kernels = [n for n, w in weights.items() if w.ndim == 2]
        self.y = {n: np.zeros(len(weights[n])) for n in self.kernels[1:] if damps}
        self.smoothed = self.highest = 0
        self.gain, self.recent = dict.fromkeys(weights, 1.0), {}
        self.radial = dict.fromkeys(weights, 1.0)
        self.size = None

    def sizes(self, gradients):
        own = {n: spread(self.w[n]) for n in self.kernels if n != "zeros"}
        own |= {"zeros": 12**-0.5, "scalar": c.small_share * abs(self.w["scalar"])}
        norms = {n: np.linalg.norm(gradients[n]) for n in own}
        effect = max(own[n] * norms[n] for n in self.kernels)
        for n in self.kernels:
            matched = effect / norms[n]
            raised = min(max(6 * own[n], matched), 6 * matched, max(self.w[n].shape) ** -0.5)
            own[n] = max(own[n], raised)
        typical = np.median([own[n] for n in self.kernels])
        own["scalar"] = np.median([own["scalar"], 6 * effect / norms["scalar"], typical])
        return own | {"bias": typical, "embeddings": max(own["embeddings"], typical)}

    def damper(self, name, g):
        """The matrix that multiplies the gradient and the update."""
        y = self.y[name] + damping.START * len(g) ** -1.5
        share = np.linalg.norm(y)
        u = y / share
        self.y[name] = y + c.direction_weight * (g @ g.T @ u / np.sum(g**2) - y)
        kept = np.clip(np.sqrt(max(1 - share, 0) / (len(g) - 1) / share), c.damping_floor, 1)
        return np.eye(len(g)) - (1 - kept) * np.outer(u, u)

    def pull(self, name, direction, first, batches):
        entries = sum(self.w[n].size for n in self.kernels)
        strength = 1.25 * entries / (entries + (20 + batches / 2) ** 2)
        strength *= (batches - 0.8) ** 0.5 / (batches + 4.5)
        if name != "embeddings":
            strength *= min(np.mean(direction**2) / (0.33 * first / (2 - first)), 1) ** 2
        offset = (self.w[name] - self.start[name]) / self.size[name]
        return strength * offset / (1 + rms(offset) / 2.5)

    def step(self, gradients, batches):
        k = self.k = self.k + 1
        self.size = self.size or self.sizes(gradients)
        warm_up = c.warm_up_share * min(self.length or c.usual_run, c.long_run)
        counted = [self.radial[n] / update.LEAST_RADIAL_SHARE for n in self.kernels]
        count = max(np.clip(counted, c.normalized_depth, 1).sum(), 1)
        rate = c.rate / min(count, (4 * count) ** 0.5) * min(k / warm_up, 1)
        headroom = max(1 - (4 / len(self.kernels)) ** 0.5, 0) * bool(self.length and not batches)
        if self.length:
            rate *= min((self.length - k + 1) / (0.4 * self.length), 1)
        else:
            rate *= 0.5 * max((1 + (k - 1) / 200) ** -0.5, 0.3)
        least = c.least_first_weight if self.length else 0.5
        first, second = max(k**-0.5, least), max(k**-0.8, 0.001)

        cosines, distances = {}, {}
        for n, g in gradients.items():
            old = self.recent.get(n, np.mean(g**2))
            self.recent[n] = old + c.least_first_weight * (np.mean(g**2) - old)
            usual = np.linalg.norm(g) * rms(blocks(self.w[n]))
            share = min(abs(np.sum(g * self.w[n])) / usual, 1) ** 2 if usual else 1
            share = 1 if n == "embeddings" else share
            self.radial[n] += max(1 / k, c.least_first_weight) * (share - self.radial[n])
            back = blocks(self.start[n] - self.w[n])
            distances[n] = rms(back)
            norms = distances[n] * old**0.5
            noise = rate * self.size[n] * self.gain[n] * np.mean(abs(blocks(g))) / 2
            noise *= self.gain[n] > 1
            cosines[n] = (np.mean(blocks(g) * back) + headroom * noise) / norms if norms else 0
        scale = np.mean([self.recent[n] ** 0.5 * self.size[n] for n in self.kernels])
        shared = np.mean([cosines[n] for n in self.kernels])
        self.smoothed += second * (sum(np.sum(g**2) for g in gradients.values()) - self.smoothed)
        self.highest = max(self.highest, self.smoothed)
        fallen = sum(self.recent[n] * g.size for n, g in gradients.items()) / self.highest

        for n, g in gradients.items():
            damper = self.damper(n, g) if n in self.y else None
            g = g if damper is None else damper @ g
            self.m[n] = self.m[n] + first * (g - self.m[n])
            self.v[n] = self.v[n] + second * (g**2 - self.v[n])
            epsilon = max(1e-6 * scale / self.size[n], 1e-4 * (self.recent[n] / fallen) ** 0.5)
            direction = (self.m[n] + 0.35 * headroom * (g - self.m[n])) / (
                self.v[n] ** 0.5 + epsilon
            )
            direction = direction if damper is None else damper @ direction
            if batches and n in self.kernels:
                direction = direction + self.pull(n, direction, first, batches)
            self.w[n] = self.w[n] - rate * self.size[n] * self.gain[n] * direction

            cosine = c.own_share * cosines[n] + (1 - c.own_share) * shared - 1e-8 / (1e-8 + fallen)
            limit = c.most_gain ** min(k / warm_up, 1)
            most = k**1.5 if self.length else np.clip(max(1 / self.size[n], k / 200), 1, k)
            unit = np.clip(distances[n] / self.size[n], 1, most)
            limit **= 1 if self.length else max(1 - k / c.usual_run, 0)
            if n.startswith("kernel"):
                held = max(1 - k / (c.held_share * (self.length or c.usual_run)), 0)
                limit *= min(1.25 * rms(blocks(self.start[n])) / self.size[n], 1) ** held
            gain = self.gain[n] * np.exp(c.gain_rate / k**0.5 * cosine)
            self.gain[n] = np.clip(gain, 1 / c.most_gain, unit * limit)


def problem(more_kernels):
    normal = np.random.default_rng(0).normal
    return {
        "embeddings": 0.01 * normal(size=(20, 8)),
        "kernel": 0.1 * normal(size=(9, 12)),
        "zeros": np.zeros((12, 3)),
        "bias": np.zeros(12),
        "scalar": np.array(40.0),
    } | {f"kernel_{i}": 0.2 * normal(size=(8, 8)) for i in range(more_kernels)}


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize(
    ("length", "damps", "batches", "more_kernels"),
    [(120, True, 9, 2), (None, True, 0, 2), (120, False, 0, 4)],
)
def test_every_step_agrees_to_eight_digits(length, damps, batches, more_kernels):
    start, normal = problem(more_kernels), np.random.default_rng(1).normal
    variables = [keras.Variable(w, dtype="float64", name=n) for n, w in start.items()]
    targets = {n: w + 0.05 + 0.1 * normal(size=w.shape) for n, w in start.items()}
    targets["kernel"] -= start["kernel"]

    def loss(*gradients):
        pairs = zip(gradients, variables, strict=True)
        return sum(backend.total(g * w.value) for g, w in pairs)

    optimizer = AdaAdam(total_steps=length, damping=damps)
    if batches:  # As `fit` does when it repeats its data.
        optimizer._keep_anchors()
        optimizer._run.change_on_host(in_epoch=True, batches=batches)
    step = compiled_step(optimizer, variables, loss)
    plain, gains = Transcription(start, length, damps), []
    for _ in range(120):
        gradients = {
            n: np.array(w - targets[n] + 0.1 * normal(size=w.shape)) for n, w in plain.w.items()
        }
        w, g = plain.w["embeddings"], gradients["embeddings"]
        g -= w * np.sum(w * g) / np.sum(w * w)  # As if a normalization followed.
        plain.step(gradients, batches)
        step(*gradients.values())
        gains.append(plain.gain["kernel"])
        for variable, expected in zip(variables, plain.w.values(), strict=True):
            np.testing.assert_allclose(to_numpy(variable), expected, rtol=1e-8, atol=1e-9)
    assert gains[0] < max(gains) > gains[-1]  # It went up and down.
