"""The time and memory that `read_log` takes for a long log, as ratios to `pandas.read_csv`.

    python benchmarks/logs.py [--rows 1000000] [--repeats 5]

Each reading is made in a fresh process, after its imports. The time is the least of the repeats.
The memory is the rise of the peak resident size, which needs Linux or macOS.
Last comes the growth of the time on damaged files, where a pattern could backtrack.
"""

import argparse
import contextlib
import re
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

KINDS = ("numeric times", "ISO dates", "preamble and gaps")
PREAMBLE = "Serial:\n4455667\nSite,Pond\n"
PIECES = ("1", '"', '",', "1:", " ", "a,", '"a\n', "time\n", "1,a\nb,c\n")


def write(path: Path, kind: str, rows: int) -> None:
    random = np.random.default_rng(0)
    table = pd.DataFrame(random.normal(20, 5, (rows, 4)).round(4), columns=list("abcd"))
    stamps = pd.date_range("2024-05-01", periods=rows, freq="s")
    table.insert(0, "time", np.arange(rows) / 2 if kind == "numeric times" else stamps)
    if kind == "preamble and gaps":
        table.loc[random.random(rows) < 0.01, "a"] = np.nan
        path.write_text(PREAMBLE)
    table.to_csv(path, index=False, mode="a")


def peak() -> int:
    """In bytes. On Linux, getrusage would count the peak of the parent too."""
    if sys.platform == "linux":
        return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def read_once(reader: str, kind: str, path: str) -> None:
    from jredkf import read_log

    before, start = peak(), time.perf_counter()
    if reader == "jredkf":
        read_log(path)
    else:  # which is told where the table is, and which column has dates
        skipped = PREAMBLE.count("\n") * (kind == "preamble and gaps")
        pd.read_csv(path, skiprows=skipped, parse_dates=["time"] * (kind != "numeric times"))
    print(time.perf_counter() - start, peak() - before)


def measure(reader: str, kind: str, path: Path) -> list[float]:
    command = [sys.executable, __file__, "--once", reader, kind, str(path)]
    return [float(word) for word in subprocess.check_output(command).split()]


def seconds_on_repeats(piece: str, count: int) -> float:
    """To read or refuse a file that holds `piece` so many times over."""
    from jredkf import read_log

    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        (path := Path(folder, "log.csv")).write_text("time,a\n" + piece * count + "x\n0,1\n")
        start = time.perf_counter()
        with contextlib.suppress(ValueError):
            read_log(path)
        return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--once", nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.once:
        return read_once(*options.once)
    print(f"{options.rows:,} rows of 5 columns, pandas {pd.__version__}\n")
    print("| Log | read_log | pandas | Time ratio | Memory ratio |\n|---|---|---|---|---|")
    for kind in KINDS:
        with tempfile.TemporaryDirectory() as folder:
            write(path := Path(folder, "log.csv"), kind, options.rows)
            runs = [
                [measure(reader, kind, path) for reader in ("jredkf", "pandas")]
                for _ in range(options.repeats)
            ]
        ours, theirs = np.min(runs, axis=0)
        costs = [f"{seconds:.2f} s, {size / 1e6:.0f} MB" for seconds, size in (ours, theirs)]
        print("|", " | ".join([kind, *costs, *(f"{ratio:.2f}" for ratio in ours / theirs)]), "|")
    print("\n| Repeated text | 3,000 times | 30,000 times | Ratio |\n|---|---|---|---|")
    for piece in PIECES:
        few, many = (
            min(seconds_on_repeats(piece, count) for _ in range(options.repeats))
            for count in (3000, 30_000)
        )
        print(f"| `{piece!r}` | {few:.3f} s | {many:.3f} s | {many / few:.1f} |")
    return None


if __name__ == "__main__":
    main()
