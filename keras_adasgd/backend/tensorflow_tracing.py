"""Decorators that say how TensorFlow is to trace a function."""

import dataclasses
import functools
import typing
import weakref
from collections.abc import Callable
from typing import Any, TypeVar

import tensorflow as tf
from tensorflow.python.eager.context import context as _eager_context

Function = TypeVar("Function", bound=Callable[..., Any])


def traced_if_eager(function: Function) -> Function:
    """Decorates a pure function of many scalar operations, to save an eager step their dispatch.

    Its positional arguments that are floats or dataclasses are settings. All others are tensors, or
    records of them. In a graph it is traced in line: a function of its own would take longer to
    optimize than its operations take to trace.
    """
    # A trace does not outlive the context that it was made in, which test suites reset.
    caches: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()

    def traced(settings: tuple[Any, ...]) -> Callable[..., Any]:
        def call(*tensors: Any, **named: Any) -> Any:
            pairs = zip(tensors, settings, strict=True)
            return function(*(t if setting is None else setting for t, setting in pairs), **named)

        return tf.function(call, autograph=False)

    @functools.wraps(function)
    def wrapper(*args: Any, **named: Any) -> Any:
        if not tf.executing_eagerly():
            return function(*args, **named)
        settings: tuple[Any, ...] = tuple(
            arg if isinstance(arg, float) or dataclasses.is_dataclass(arg) else None for arg in args
        )
        tensors = (arg if s is None else None for arg, s in zip(args, settings, strict=True))
        if (context := _eager_context()) not in caches:
            caches[context] = functools.lru_cache(maxsize=64)(traced)
        return caches[context](settings)(*tensors, **named)

    return typing.cast(Function, wrapper)


def uncompiled(function: Function) -> Function:
    """Decorates a way into the step, which neither AutoGraph nor `torch.compile` may rewrite."""
    # Unlike `do_not_convert`, this mark leaves AutoGraph on for a loss function of the user's.
    vars(function)["autograph_info__"] = None
    return function


def compiled(function: Function) -> Function:
    """Within `uncompiled`, a function that is to be compiled all the same."""
    return function
