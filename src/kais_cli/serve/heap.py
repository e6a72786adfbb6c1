"""Keeps the memory of large payloads for the next ones.

glibc gives each large block back to the kernel as it is freed, so that every copy of a payload starts with a page
fault for each 4 KiB. Here it keeps them, and they are given back every few seconds instead.
"""

import ctypes
import gc
import platform

from kais.runtime.tasks import Tasks

M_TRIM_THRESHOLD, M_MMAP_THRESHOLD, M_ARENA_MAX = -1, -3, -8  # from malloc.h
LARGEST_KEPT = 32 * 2**20  # the most that glibc allows
GIVE_BACK_PERIOD = 10.0
YOUNG = 20_000  # new objects between collections; at Python's 700, requests that are merely under way set them off


class Heap:
    """Tunes the collector and glibc's allocator, and trims the heap now and then.

    Make it before gRPC starts its threads. With another C library, it tunes only the collector.
    """

    def __init__(self) -> None:
        self._tasks = Tasks()
        gc.set_threshold(YOUNG)
        self._glibc = ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None
        if self._glibc:
            self._glibc.mallopt(M_MMAP_THRESHOLD, LARGEST_KEPT)
            self._glibc.mallopt(M_TRIM_THRESHOLD, 2 * LARGEST_KEPT)
            self._glibc.mallopt(M_ARENA_MAX, 1)  # malloc_trim cannot shrink a thread's own arena

    async def start(self) -> None:
        self._tasks.repeat(self._give_back, GIVE_BACK_PERIOD)

    async def stop(self) -> None:
        await self._tasks.close()

    async def _give_back(self) -> None:
        if self._glibc:
            self._glibc.malloc_trim(0)
