"""Every benchmark of speed and memory.

python benchmarks/run.py [--quick] [--threads N]
"""

import growth
import pieces
import projections
import whole_job
from measure import run_main


def main(*, quick: bool = False, threads: int | None = None) -> None:
    for benchmark in (projections, pieces, whole_job, growth):
        benchmark.main(quick=quick, threads=threads)


if __name__ == "__main__":
    run_main(main, "Time mkrem beside the peers that are installed.")
