"""Keeps the state of `core.update` in optimizer variables, in the order of the saved format."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import keras
import numpy as np

from keras_adasgd import backend, formats
from keras_adasgd.backend import Tensor, Variable, keras_private
from keras_adasgd.core import rule, soap, update
from keras_adasgd.core.config import Config
from keras_adasgd.core.gains import Tensors
from keras_adasgd.core.moments import Moments, Side
from keras_adasgd.optimizers.records import Record, add_slot
from keras_adasgd.optimizers.shared import Shared


class Unused(NamedTuple):
    """Holds the two positions at which AdaSGD keeps its record of outliers."""

    last_loss: Tensor = 0.0
    batches: Tensor = 0


class View:
    """Acts like a list of the values of some variables, or of nests of them, during one step.

    An entry is read when it is first asked for, and stored as soon as it is replaced.
    """

    def __init__(self, variables: Sequence[Any]) -> None:
        self._variables, self._values = variables, dict[int, Any]()
        # PyTorch changes tensors in place. That must not reach past a stateless scope.
        self._copies = backend.NAME == "torch" and keras_private.open_scope() is not None

    def __getitem__(self, slot: int) -> Any:
        if slot not in self._values:
            self._values[slot] = self._read(self._variables[slot])
        return self._values[slot]

    def __setitem__(self, slot: int, new: Any) -> None:
        self._write(self._variables[slot], new, self._values.pop(slot))

    def _read(self, nest: Any) -> Any:
        if isinstance(nest, tuple):
            return getattr(nest, "_make", tuple)(map(self._read, nest))
        return nest if nest is None else (backend.snapshot if self._copies else backend.read)(nest)

    def _write(self, nest: Any, new: Any, old: Any) -> None:
        if isinstance(nest, tuple):
            for parts in zip(nest, new, old, strict=True):
                self._write(*parts)
        elif new is not old or (self._copies and new is not None):
            backend.store(nest, new)


class Variables:
    """The variables come in two parts, between which Keras makes its own slots."""

    def __init__(
        self,
        optimizer: keras.Optimizer,
        shared: Shared,
        weights: Sequence[Variable],
        config: Config,
    ) -> None:
        self._optimizer, self._shared, self._initial = optimizer, shared, update.init(config)
        self.weights, self.kernels = list(weights), [weights[i] for i in config.layout.kernels]
        self._dtype, self._first_values = config.layout.dtype, dict[int, np.ndarray]()
        shared.build(optimizer, weights, Unused())
        self.scalars = Record(optimizer, "rule", rule.Scalars(), formats.SCALARS, self._dtype)
        means = [add_slot(optimizer, weight, "mean") for weight in weights]
        squares = [add_slot(optimizer, weight, "mean_square") for weight in weights]
        self._moments = list(map(Moments, means, squares))
        self._add_sides(in_blocks=False)
        self._end_of_first = len(optimizer.variables)
        backend.end_checkpoint_positions(optimizer)

    def add_second_part(self) -> None:
        optimizer, initial, start = self._optimizer, self._initial, len(self._optimizer.variables)
        *named, (_, highest_rates) = initial.rule.tensors._asdict().items()
        tensors = [self._add(f"tensor_{name}", value) for name, value in named]
        self._damping = {
            slot: self._add(f"leading_direction_{slot}", y) for slot, y in initial.damping.items()
        }
        if self._damping:  # This holds a position of formats 3 and 4.
            self._add("unused", np.zeros((2, len(self._damping)), self._dtype))
        self._bursts = None
        if initial.rule.bursts:
            self._bursts = Record(optimizer, "bursts", soap.Bursts(), dtype=self._dtype)
        for slot, weight in enumerate(self.weights):
            if initial.moments[slot].highest is not None:
                highest = add_slot(optimizer, weight, "highest_square")
                self._moments[slot] = self._moments[slot]._replace(highest=highest)
        highest_rates_at = len(optimizer.variables)
        self.tensors = Tensors._make([*tensors, self._add("tensor_highest_rates", highest_rates)])
        self._add_sides(in_blocks=True)
        self._second_part = optimizer.variables[start:]
        backend.add_to_checkpoint(optimizer, "later_state", self._second_part)
        fresh = list(map(self._first_value, self._second_part))
        positions = self._end_of_first, start, highest_rates_at
        self.parts = formats.Parts(len(self.weights), *positions, fresh)

    def _add(self, name: str, value: np.ndarray) -> keras.Variable:
        add, dtype = self._optimizer.add_variable, value.dtype.name
        variable = add(value.shape, lambda shape, dtype: np.array(value), dtype, name=name)
        self._first_values[id(variable)] = value
        return variable

    def _first_value(self, variable: keras.Variable) -> np.ndarray:
        zeros = np.broadcast_to(np.zeros((), variable.dtype), variable.shape)
        return self._first_values.get(id(variable), zeros)

    def _add_sides(self, *, in_blocks: bool) -> None:
        def add(name: str, value: np.ndarray) -> keras.Variable:
            # With the weight's name in it, a layout for the weight would match this too.
            return self._add(f"{name}_{len(self._optimizer.variables)}", value)

        for slot, own in enumerate(self._moments):
            first = dict(enumerate(self._initial.moments[slot].sides))
            sides = list(own.sides or [None] * len(first))
            wanted = [(i, s) for i, s in first.items() if s and (s.basis.ndim == 3) == in_blocks]
            for axis, side in sorted(wanted, key=lambda pair: -np.prod(pair[1].basis.shape[:-1])):
                sides[axis] = Side(add("factor", side.factor), add("basis", side.basis))
            self._moments[slot] = own._replace(sides=tuple(sides))

    def read_rule(self) -> rule.State:
        records = self._shared.run.read(), self._shared.rate.read(), self.scalars.read()
        tensors = Tensors._make(backend.maybe_numpy(backend.read(v)) for v in self.tensors)
        return rule.State(*records, tensors, self._bursts.read() if self._bursts else None)

    def read(self) -> update.State:
        leading = {slot: backend.read(y) for slot, y in self._damping.items()}
        return update.State(self.read_rule(), View(self._moments), leading, None)

    def write(self, state: update.State) -> None:
        """The moments have been stored through their view."""
        self._shared.run.write(state.rule.run)
        self._shared.rate.write(state.rule.rate)
        self.scalars.write(state.rule.scalars)
        if self._bursts and state.rule.bursts:
            self._bursts.write(state.rule.bursts)
        pairs = list(zip(self.tensors, state.rule.tensors, strict=True))
        pairs += [(y, state.damping[slot]) for slot, y in self._damping.items()]
        for variable, value in pairs:
            backend.store(variable, value)

    def forget(self) -> None:
        """Clear all that the first gradient of a new run would not overwrite."""
        self.scalars.write_on_host(rule.Scalars())
        bases = [side.basis for moments in self._moments for side in moments.sides if side]
        for variable in [*self._second_part, *bases]:
            variable.assign(np.array(self._first_value(variable)))
