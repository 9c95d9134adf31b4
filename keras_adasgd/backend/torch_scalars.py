"""Scalars under PyTorch. These functions take tensors, and NumPy's scalars as well.

AdaSGD has to read its losses anyway, so it keeps its scalars on the host, where an operation costs
far less than on a tensor. The other optimizers read nothing, and keep theirs on the device.
"""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import keras
import numpy as np
import torch

from keras_adasgd.backend.types import Tensor

# The types that have a dtype, which Python's numbers do not.
_TYPED = np.generic, np.ndarray, torch.Tensor


@functools.cache
def _numpy_type(dtype: Any) -> Any:
    return np.dtype(keras.backend.standardize_dtype(dtype)).type


@functools.cache
def _torch_type(dtype: Any) -> torch.dtype:
    found: torch.dtype = getattr(torch, keras.backend.standardize_dtype(dtype))
    return found


def flat(tensor: Tensor) -> Tensor:
    return tensor if tensor.ndim == 1 else tensor.reshape(-1)


def _whole(tensor: Tensor) -> Tensor:
    """Under `ModelParallel`, even a scalar may be spread over processes."""
    return tensor.full_tensor() if hasattr(tensor, "full_tensor") else tensor


def fetched(tensors: Sequence[Tensor]) -> list[Tensor]:
    values = list(tensors)
    places = [place for place, value in enumerate(values) if isinstance(value, torch.Tensor)]
    if not places:
        return values
    # As bytes, all dtypes fit into one transfer.
    parts = [flat(_whole(values[place])).view(torch.uint8) for place in places]
    data, start = torch.cat(parts).cpu().numpy(), 0
    for place, part in zip(places, parts, strict=True):
        end, tensor = start + part.shape[0], values[place]
        cells = data[start:end].view(_numpy_type(tensor.dtype))
        values[place], start = cells if tensor.ndim else cells[0], end
    return values


def placed(value: Tensor, like: Tensor) -> Tensor:
    if isinstance(value, torch.Tensor):
        return value
    if isinstance(value, np.generic):
        return torch.full((), value.item(), dtype=_torch_type(value.dtype), device=like.device)
    # CUDA takes a copy before it returns. Other devices might read the array after it is freed.
    return torch.from_numpy(value).to(like.device, non_blocking=like.is_cuda)


def constant(value: Any, dtype: Any) -> Tensor:
    if isinstance(value, int | float):
        return _numpy_type(dtype)(value)
    return keras.ops.convert_to_tensor(value, keras.backend.standardize_dtype(dtype))


def cast(tensor: Tensor, dtype: Any) -> Tensor:
    if isinstance(tensor, torch.Tensor):
        wanted = _torch_type(dtype)
        return tensor if tensor.dtype is wanted else tensor.to(wanted)
    return _numpy_type(dtype)(tensor)


def packed(cells: Mapping[int, Tensor], like: Tensor) -> Tensor:
    if not any(isinstance(cell, torch.Tensor) for cell in cells.values()):
        vector = np.zeros(len(like), _numpy_type(like.dtype))
        vector[list(cells)] = list(cells.values())
        return placed(vector, like)
    scalars = [like.new_zeros(())] * len(like)
    for place, cell in cells.items():
        scalars[place] = placed(cell, like)
    return cast(torch.stack(scalars), like.dtype)


def isfinite(tensor: Tensor) -> Tensor:
    return torch.isfinite(tensor) if isinstance(tensor, torch.Tensor) else np.isfinite(tensor)


def sqrt(tensor: Tensor) -> Tensor:
    return torch.sqrt(tensor) if isinstance(tensor, torch.Tensor) else np.sqrt(tensor)


def zeros_like(tensor: Tensor) -> Tensor:
    return torch.zeros_like(tensor) if isinstance(tensor, torch.Tensor) else type(tensor)(0)


def where(condition: Tensor, a: Tensor, b: Tensor) -> Tensor:
    if isinstance(condition, torch.Tensor):
        return torch.where(condition, _operand(a), _operand(b))
    return _typed(a, b) if condition else _typed(b, a)


def maximum(a: Tensor, b: Tensor) -> Tensor:
    if isinstance(b, torch.Tensor):
        a, b = b, a
    if isinstance(a, torch.Tensor):
        return torch.clamp(a, min=_operand(b))
    return _typed(a, b) if a >= b or a != a else _typed(b, a)  # NaN wins, as among tensors.


def minimum(a: Tensor, b: Tensor) -> Tensor:
    if isinstance(b, torch.Tensor):
        a, b = b, a
    if isinstance(a, torch.Tensor):
        return torch.clamp(a, max=_operand(b))
    return _typed(a, b) if a <= b or a != a else _typed(b, a)


def _typed(chosen: Tensor, other: Tensor) -> Tensor:
    if isinstance(chosen, _TYPED):
        return chosen
    return torch.full_like(other, chosen) if torch.is_tensor(other) else type(other)(chosen)


def _operand(value: Tensor) -> Tensor:
    return value.item() if isinstance(value, np.generic) else value
