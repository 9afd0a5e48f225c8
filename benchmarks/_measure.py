"""Timing and memory helpers for the benchmarks. Memory is read from Linux's /proc."""

import ctypes
import json
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path


def seconds(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def side_by_side(*works, rounds=3):
    """The best time of each, taking turns so that a slow spell hits all alike."""
    times = [[seconds(work) for work in works] for _ in range(rounds)]
    return [min(column) for column in zip(*times, strict=True)]


def memory_mib(field="VmHWM"):
    """The peak (VmHWM) or present (VmRSS) resident memory."""
    return int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def extra_memory_mib(work):
    ctypes.CDLL(None).malloc_trim(0)  # or the work would reuse, unseen, what earlier work freed
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = memory_mib("VmRSS")
    work()
    return memory_mib() - before


def in_fresh_process(script, *arguments):
    """Run a script with --child, and read the JSON that it prints."""
    command = [sys.executable, script, "--child", *map(str, arguments)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def run_r(script, *arguments):
    """The number that one of the R scripts here prints, or None if R or its package is missing."""
    if not shutil.which("Rscript"):
        return None
    command = ["Rscript", Path(__file__).with_name(script), *arguments]
    result = subprocess.run(command, capture_output=True, text=True)
    if result.returncode:
        print(f"{script} did not run: {result.stderr.strip()}", file=sys.stderr)
        return None
    return float(result.stdout)
