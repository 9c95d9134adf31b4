"""The whole of AdaAdam in plain NumPy, from docs/how-it-works/adaadam.md.

It shares no code and no constant with the package. `branches` notes which way each choice went.
"""

import numpy as np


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


class Transcription:
    """For weights of at most two axes, by their names. `begin` must precede the first step."""

    def __init__(self, weights, learning_rate=None, damping=True, **of_adam):
        self.w, self.has_rate, self.of_adam = dict(weights), learning_rate is not None, of_adam
        self.m, self.v, self.v_max = (dict.fromkeys(weights, 0.0) for _ in range(3))
        self.kernels = [n for n, w in weights.items() if w.ndim == 2]
        self.matrices = [n for n in self.kernels if n != "embeddings"]
        self.y = {n: np.zeros(len(weights[n])) for n in self.matrices if damping}
        self.size, self.typical, self.branches = dict.fromkeys(weights, np.inf), np.inf, set()
        self.age = self.smoothed = self.highest = self.peak = self.outliers = self.top_rate = 0

    def begin(self, length, earlier=0, batches=0, watched=False):
        """Begin a run. With `batches`, it is restrained from its first step."""
        self.length, self.earlier, self.batches, self.watched = length, earlier, batches, watched
        self.anchors, self.k, self.position = dict(self.w), 0, 0

    def holds(self, name, condition):
        self.branches.add((name, bool(condition)))
        return condition

    def lower(self, name, a, b):
        return a if self.holds(name, a < b) else b

    def own_size(self, name):
        w, b = self.w[name], blocks(self.w[name])
        if self.holds("zeros", not w.any()):
            return len(w) ** -0.5 if name in self.kernels else None
        sides = w.reshape(-1, w.shape[-1] if w.ndim else 1).shape
        gaps = zip((b[0] - b[1], b[:, 0] - b[:, 1]), sides, strict=True)
        spreads = [rms(gap) / 2**0.5 for gap, side in gaps if side >= 8 and gap.any()]
        if self.holds("has a spread", spreads):
            return min(spreads)
        return rms(b) if self.holds("small kernel", name in self.kernels) else 0.1 * abs(b).min()

    def measure(self, gradients):
        own = {n: self.own_size(n) for n in self.w}
        norms = {n: np.linalg.norm(g) for n, g in gradients.items()}
        effect = max(own[n] * norms[n] for n in self.kernels)
        for n in self.kernels:
            raised = -self.lower("sixfold", -6 * own[n], -effect / norms[n])
            own[n] = max(own[n], self.lower("below Glorot", raised, max(self.w[n].shape) ** -0.5))
        ranked = sorted(own[n] for n in self.kernels)
        typical = (ranked[(len(ranked) - 1) // 2] * ranked[len(ranked) // 2]) ** 0.5
        for n, size in own.items():
            if n not in self.kernels:
                size = np.median([size, 6 * effect / norms[n], typical]) if size else typical
                self.holds("the gradient sets a vector's size", size not in (own[n], typical))
            size = max(size, typical) if n == "embeddings" else size
            self.size[n] = self.lower("smaller than before", size, self.size[n])
        self.typical = min(self.typical, typical)
        vectors = [w for w in self.w.values() if w.ndim == 1]
        self.untrained = np.mean([self.holds("untrained", np.ptp(w) == 0) for w in vectors])
        self.start, self.recent = dict(self.w), {n: np.mean(g**2) for n, g in gradients.items()}
        self.gain, self.radial = dict.fromkeys(self.w, 1.0), dict.fromkeys(self.w, 1.0)

    def screened(self, norm):
        """Return the factor on the gradient. On a new scale, start again."""
        limit = 1000 if self.holds("early batch", self.age < 10) else 30
        huge = self.k > 0 and norm > limit * self.peak
        patient = self.outliers < 3 or (self.outliers < 50 and 2 * self.outliers + 1 < self.age)
        if self.holds("outlier", huge and patient):
            self.outliers += 1
            return min(self.smoothed**0.5 / norm, 1) / self.outliers
        may_fall = self.k == 0 or self.age == 1
        fell = self.holds("far lower", may_fall and norm**2 < 1e-6 * self.smoothed)
        rose = self.holds("far higher", self.k == 0 and norm**2 > 900 * self.smoothed)
        if self.holds("outliers persist", huge) or fell or rose:
            self.k = self.age = self.peak = self.highest = 0
            self.v_max = dict.fromkeys(self.w, 0.0)
        self.peak, self.outliers = max(self.peak * (30 if self.outliers else 0.999), norm), 0
        return 1

    def step_sizes(self, rate):
        k, counted = self.k, min(self.length or 500, 2000)
        slowly = (self.earlier + k) * counted / 250
        schedule = self.lower("warming up", self.lower("short", slowly, 10 * k / counted), 1)
        if self.holds("has an end", self.length):
            schedule *= self.lower("decay", (self.length - self.position) / (0.4 * self.length), 1)
        else:
            schedule *= max((1 + (k - 1) / 200) ** -0.5, 0.3)
        each = [self.lower("normalized", self.radial[n] / 0.01, 1) for n in self.kernels]
        count = max(np.maximum(each, 0.15).sum(), 1)
        depth = count / (count / 4 if self.holds("deep", count > 4) else 1) ** (self.untrained / 2)
        self.top_rate, self.has_rate = max(self.top_rate, rate), self.has_rate or rate != 0.001
        factor = 0.12 / depth * (1 if self.length else 0.5) * rate / self.top_rate
        limit = 10 * rate if self.has_rate else np.inf
        own = {n: factor * self.size[n] * self.gain[n] for n in self.w}
        return {n: schedule * self.lower("limited", limit, size) for n, size in own.items()}

    def weights_of_moments(self):
        first = max(self.k**-0.5, 0.05 if self.length else 0.5)
        second = max(self.age**-0.8, 0.001)
        if beta := self.of_adam.get("beta_1"):
            first = (1 - beta) / (1 - beta**self.k)
        if beta := self.of_adam.get("beta_2"):
            second = (1 - beta) / (1 - beta**self.age)
        return first, second

    def new_gains(self, gradients, step_sizes, headroom):
        k, counted, cosines, distances = self.k, min(self.length or 500, 2000), {}, {}
        for n, g in gradients.items():
            usual = np.linalg.norm(g) * rms(blocks(self.w[n])) * (n in self.matrices)
            share = min(abs(np.sum(g * self.w[n])) / usual, 1) ** 2 if usual else 1
            self.radial[n] += max(1 / k, 0.05) * (share - self.radial[n])
            back = blocks(self.start[n] - self.w[n])
            slope, distances[n] = np.mean(blocks(g) * back), rms(back)
            if headroom and self.holds("gain above 1", self.gain[n] > 1):
                slope += headroom * step_sizes[n] * np.mean(abs(blocks(g))) / 2
            cosines[n] = slope / (distances[n] * self.recent[n] ** 0.5) if distances[n] else 0
            self.recent[n] += 0.05 * (np.mean(g**2) - self.recent[n])
        self.fallen = sum(self.recent[n] * g.size for n, g in gradients.items()) / self.highest
        shared, vanished = np.mean([cosines[n] for n in self.kernels]), 1 / (1 + self.fallen / 1e-8)
        for n in gradients:
            power = min(10 * k / counted, 1) * (1 if self.length else max(1 - k / 500, 0))
            most = k**1.5 if self.length else min(max(1 / self.size[n], k / 200), k)
            moved = self.lower("growth is bounded", most, distances[n] / self.size[n])
            limit = 6**power * (moved if self.holds("moved far", moved > 1) else 1)
            if n in self.matrices and (own := 1.25 * rms(blocks(self.start[n])) / self.size[n]):
                limit *= self.lower("held back", own, 1) ** max(1 - k / (0.025 * counted), 0)
            cosine = (cosines[n] + shared) / 2 - vanished
            gain = self.gain[n] * np.exp(1.5 / self.age**0.5 * cosine)
            gain = self.lower("at the upper limit", limit, gain)
            self.gain[n] = 1 / 6 if self.holds("at the lower limit", gain < 1 / 6) else gain

    def damper(self, name, g):
        """The matrix that multiplies the gradient and the update."""
        y = self.y[name] + 1e-3 * len(g) ** -1.5
        share = np.linalg.norm(y)
        u = y / share
        self.y[name] = y + 0.1 * (g @ g.T @ u / np.sum(g**2) - y)
        level = np.sqrt(max(1 - share, 0) / (len(g) - 1) / share)
        kept = min(0.25 if self.holds("damping at its floor", level < 0.25) else level, 1)
        return np.eye(len(g)) - (1 - kept) * np.outer(u, u)

    def denominator(self, name):
        correction = 1 - self.of_adam.get("beta_2", 0.999) ** self.age
        v = self.v[name]
        if self.holds("amsgrad", self.of_adam.get("amsgrad")):
            self.v_max[name] = np.maximum(self.v_max[name], correction * v)
            v = self.v_max[name] / correction
        if self.holds("a given epsilon", epsilon := self.of_adam.get("epsilon")):
            return v**0.5 + epsilon / correction**0.5
        scale = np.mean([self.recent[n] ** 0.5 * self.size[n] for n in self.kernels])
        at_peak = 1e-4 * (self.recent[name] / self.fallen) ** 0.5
        return v**0.5 - self.lower("epsilon at the peak", -at_peak, -1e-6 * scale / self.size[name])

    def pull(self, name, direction, first):
        entries, batches = sum(self.w[n].size for n in self.kernels), self.batches
        strength = 1.25 * entries / (entries + (20 + batches / 2) ** 2)
        strength *= (batches - 0.8) ** 0.5 / (batches + 4.5)
        strength *= 0.33 if self.holds("watched", self.watched) else 1
        if name != "embeddings":
            calm = 0.33 * first / (2 - first)
            strength *= self.lower("calm", np.mean(direction**2) / calm, 1) ** 2
        if self.holds("no table", "embeddings" not in self.w):
            moved = [rms(blocks(self.w[n] - self.start[n])) / self.size[n] for n in self.kernels]
            strength /= 1 + (max(moved) / 3) ** 4
        offset = (self.w[name] - self.anchors[name]) / self.size[name]
        return strength * offset / (1 + rms(offset) / 2.5)

    def step(self, gradients, rate):
        norm = sum(np.sum(g**2) for g in gradients.values()) ** 0.5
        if self.holds("finite", np.isfinite(norm)):
            factor = self.screened(norm)
            self.descend({n: factor * g for n, g in gradients.items()}, factor * norm, rate)
        self.position += 1

    def descend(self, gradients, norm, rate):
        if self.k == 0:
            self.measure(gradients)
        self.k, self.age = self.k + 1, self.age + 1
        step_sizes, (first, second) = self.step_sizes(rate), self.weights_of_moments()
        self.smoothed += second * (norm**2 - self.smoothed)
        self.highest = max(self.highest, self.smoothed)
        headroom = self.untrained * max(1 - (4 / len(self.kernels)) ** 0.5, 0)
        headroom *= bool(self.length and not self.batches)
        self.new_gains(gradients, step_sizes, headroom)
        newest, new = 0 if "beta_1" in self.of_adam else 0.35 * headroom, {}
        for n, g in gradients.items():
            damper = self.damper(n, g) if n in self.y else None
            g = g if damper is None else damper @ g
            self.m[n] = (1 - first) * self.m[n] + first * g
            self.v[n] = (1 - second) * self.v[n] + second * g**2
            direction = (self.m[n] + newest * (g - self.m[n])) / self.denominator(n)
            direction = direction if damper is None else damper @ direction
            if self.batches and n in self.kernels:
                direction = direction + self.pull(n, direction, first)
            new[n] = self.w[n] - step_sizes[n] * direction
        self.w = new
