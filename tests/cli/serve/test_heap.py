"""It changes the allocator of its whole process, so it is tried in another."""

import platform
import subprocess
import sys

import pytest

PROGRAM = """
import asyncio, psutil
from kais_cli.serve.heap import Heap

async def main():
    heap, process = Heap(), psutil.Process()
    before = process.memory_info().rss
    payloads = [b"x" * 4_000_000 for _ in range(8)]
    del payloads
    print(process.memory_info().rss - before)
    await heap.start()
    await asyncio.sleep(0)
    print(process.memory_info().rss - before)
    await heap.stop()

asyncio.run(main())
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="it tunes only glibc")
def test_the_memory_of_payloads_is_kept_for_a_while_and_then_given_back():
    kept, afterwards = map(int, subprocess.check_output([sys.executable, "-c", PROGRAM]).split())
    assert kept > 28e6 and afterwards < 4e6
