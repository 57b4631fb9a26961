"""The default `ixtrial analyse`, which has R check its answer, beside `--backend pure`: python -m benchmarks.command"""

import statistics
import subprocess
import sys
import time

from tests.trials import ROOT

ROUNDS = 9
COMMAND = [sys.executable, "-m", "ixtrial", "analyse", ROOT / "examples" / "blocked.csv"]


def seconds(command):
    started = time.perf_counter()
    subprocess.run(command, check=True, capture_output=True)
    return time.perf_counter() - started


def main():
    if "Engine  R," not in subprocess.run(COMMAND, check=True, capture_output=True, text=True).stdout:
        raise SystemExit("R was not used, so there is nothing to compare. `ixtrial doctor` says why.")
    pairs = [(seconds(COMMAND), seconds([*COMMAND, "--backend", "pure"])) for _ in range(ROUNDS)]
    default, pure = map(statistics.median, zip(*pairs, strict=True))
    ratios = sorted(with_r / without for with_r, without in pairs)
    print(f"Default {default:.2f} s; --backend pure {pure:.2f} s")
    print(f"x{statistics.median(ratios):.2f} (from {ratios[0]:.2f} to {ratios[-1]:.2f} over {ROUNDS} rounds)")


if __name__ == "__main__":
    main()
