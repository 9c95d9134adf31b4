"""The peak memory of a step: the first GPU's if there is one, else the process's, on Linux."""

import ctypes
import gc
import re
from pathlib import Path

import tensorflow as tf

from benchmarks.speed.steps import Contender

M_MMAP_THRESHOLD = -3
GPU = "GPU:0"
STEPS = 3


def peak_bytes(contender: Contender) -> int:
    """The weights, the optimizer's state, and the most that a step of any kind adds to them."""
    on_gpu = bool(tf.config.list_physical_devices("GPU"))
    if not on_gpu:
        # Hand every tensor back to the system when it is freed, so that the peak is of live ones.
        libc = ctypes.CDLL("libc.so.6")
        libc.mallopt(M_MMAP_THRESHOLD, 64 * 1024)
    contender.timed_step()  # Compiles.
    contender.start_anew()
    gc.collect()
    if on_gpu:
        tf.config.experimental.reset_memory_stats(GPU)
        resting = tf.config.experimental.get_memory_info(GPU)["current"]
    else:
        libc.malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
        resting = _status_bytes("VmRSS")
    for _ in range(STEPS):
        contender.timed_step()
    peak = tf.config.experimental.get_memory_info(GPU)["peak"] if on_gpu else _status_bytes("VmHWM")
    slots = contender.model.optimizer.variables
    state = sum(slot.value.shape.num_elements() * slot.value.dtype.size for slot in slots)
    return contender.weight_bytes + state + peak - resting


def _status_bytes(field: str) -> int:
    (kilobytes,) = re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())
    return 1024 * int(kilobytes)
