"""How many bonds go in a block. An engine says what fits a CPU core's cache; other cases start from that."""

import contextlib
from typing import Any

_QUICK_SHARE, _MOST_QUICK_BLOCKS, _MOST_ONE_OFF_BLOCKS = 16, 6, 128
BLOCKS_IN_FLIGHT = 2  # on an accelerator: one is copied while another runs
_MOST_BONDS, _GROWTH = 2**16, 4  # Few sizes are possible, since each is compiled.
_LEAST_MEMORY = 2**32  # assumed of a device that does not tell


def quick_size(size: int, bonds: int, devices: tuple[Any, ...], is_one_off: bool) -> int | None:
    """For a few light bonds, a block so small that unoptimised code values it as soon as the best does a full one.

    If they are valued just once, some hundreds are few: they lose less time than optimising would take.
    """
    small = size // _QUICK_SHARE
    is_few = small > 1 and bonds <= small * (_MOST_ONE_OFF_BLOCKS if is_one_off else _MOST_QUICK_BLOCKS)
    return small if is_few and [device.platform for device in devices] == ["cpu"] else None


def block_size(size: int, bonds: int, sample: Any, devices: tuple[Any, ...]) -> int:
    """The block that holds these bonds, or else fills half of the accelerators' memory.

    `sample` is the program compiled for a block of `size`. It tells what a bond needs, whatever the engine.
    """
    use = sample.memory_analysis()
    needed = use.temp_size_in_bytes + use.argument_size_in_bytes + use.output_size_in_bytes
    room = min(map(_memory, devices)) / 2 / BLOCKS_IN_FLIGHT
    while size < bonds and _GROWTH * needed <= room and _GROWTH * size <= _MOST_BONDS * len(devices):
        size, needed = _GROWTH * size, _GROWTH * needed
    return size


def _memory(device: Any) -> int:
    with contextlib.suppress(Exception):
        return device.memory_stats()["bytes_limit"]
    return _LEAST_MEMORY
