"""Reading a long CSV beside np.loadtxt.

python -m benchmarks.reading
"""

from __future__ import annotations

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

STEPS, LAYERS, EXPERTS = 1000, 58, 256
# Each runs in a process of its own, so that the peak memory is its alone.
_MEASURE = """
import re, time, numpy as np
from moe_placement import read_trace
path, start = {path!r}, time.perf_counter()
{call}
peak = re.search("VmHWM:(.*)kB", open("/proc/self/status").read())[1]
print(time.perf_counter() - start, peak)
"""


def measure(path: Path, call: str) -> tuple[float, float]:
    """Seconds, and the process's peak memory in MB."""
    script = _MEASURE.format(path=str(path), call=call)
    seconds, kilobytes = subprocess.check_output([sys.executable, "-c", script]).split()
    return float(seconds), int(kilobytes) / 1e3


def main() -> None:
    rng, cells = np.random.default_rng(0), list(np.ndindex(LAYERS, EXPERTS))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "long.csv")
        with open(path, "w") as file:
            file.write("step,layer,expert,count\n")
            for step in range(STEPS):
                rows = zip(cells, rng.poisson(500, len(cells)).tolist(), strict=True)
                file.writelines(f"{step},{layer},{expert},{n}\n" for (layer, expert), n in rows)
        theirs, _ = measure(path, "np.loadtxt(path, np.int64, delimiter=',', skiprows=1)")
        ours, memory = measure(path, "read_trace(path)")
    print(f"read_trace takes {ours / theirs:.2f} times np.loadtxt's time, and {memory:.0f} MB")


if __name__ == "__main__":
    main()
