"""Trials on PyTorch. AdaSGD has to read its losses anyway, so it keeps its scalars on the host."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch

from keras_adasgd.backend import keras_private
from keras_adasgd.backend.torch import in_several_processes, numpy_type, whole
from keras_adasgd.backend.types import Context, Tensor, Variable

compiled = torch.compile


def fetched(tensors: Sequence[Tensor]) -> list[Tensor]:
    values = list(tensors)
    places = [place for place, value in enumerate(values) if isinstance(value, torch.Tensor)]
    if not places:
        return values
    # As bytes, all dtypes fit into one transfer.
    parts = [whole(values[place]).ravel().view(torch.uint8) for place in places]
    data, start = torch.cat(parts).cpu().numpy(), 0
    for place, part in zip(places, parts, strict=True):
        end, tensor = start + part.shape[0], values[place]
        cells = data[start:end].view(numpy_type(tensor.dtype))
        values[place], start = cells if tensor.ndim else cells[0], end
    return values


@contextlib.contextmanager
def swapped(variables: Sequence[Variable], values: Sequence[Tensor]) -> Iterator[None]:
    parameters = [variable.value for variable in variables]
    originals = [parameter.data for parameter in parameters]
    try:
        for parameter, value in zip(parameters, values, strict=True):
            parameter.data = value
        yield
    finally:
        for parameter, original in zip(parameters, originals, strict=True):
            parameter.data = original


def noise_replay(variables: Sequence[Variable]) -> Callable[[], Context]:
    """Keras's dropout draws from its device's generator unless it was given a seed."""
    devices = {variable.value.device for variable in variables}
    if torch.cuda.is_initialized():
        devices.add(torch.device("cuda", torch.cuda.current_device()))
    generators: list[tuple[Any, dict[str, Any]]] = [(torch, {})]
    for device in devices:
        if hasattr(module := getattr(torch, device.type, None), "get_rng_state"):
            generators.append((module, {"device": device}))

    def present() -> list[Tensor]:
        return [module.get_rng_state(**which) for module, which in generators]

    def rewind(states: Sequence[Tensor]) -> None:
        for (module, which), state in zip(generators, states, strict=True):
            module.set_rng_state(state, **which)

    earlier = present()

    @contextlib.contextmanager
    def replay() -> Iterator[None]:
        later = present()
        rewind(earlier)
        try:
            yield
        finally:
            rewind(later)

    return replay


class _ReadOnlyScope(keras_private.InheritingScope):
    def on_assign(self, variable: Variable, value: Tensor) -> None:
        pass


@contextlib.contextmanager
def backward_without_effects() -> Iterator[None]:
    """A rematerialized layer runs again in the backward pass, and must not advance its seed.

    On an accelerator that pass would run in a thread of its own, which sees no scope.
    """
    with _ReadOnlyScope(), torch.autograd.set_multithreading_enabled(False):
        yield


def check_distribution(*, for_trials: bool) -> None:
    if for_trials and in_several_processes():
        raise ValueError(
            "Several PyTorch processes would each judge their own trials, and their weights would "
            "drift apart. Train on one device, or use AdaAdam through `fit` or `apply`, which "
            "step from the gradients that DistributedDataParallel has averaged."
        )
