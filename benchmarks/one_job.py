"""One timed `reconstruct` of the scan in a folder. It uses released names alone, so that any checkout can run it.

python benchmarks/one_job.py FOLDER OPTIONS_AS_JSON
"""

import json
import pickle
import resource
import sys
import time
from pathlib import Path

import numpy as np

from mkrem_plugin import SinogramProjector, reconstruct
from mkrem_plugin.evaluation import lesion_recovery, mse

if __name__ == "__main__":
    folder = Path(sys.argv[1])
    layout, grid = pickle.loads((folder / "geometry.pickle").read_bytes())
    prompts, guide = np.load(folder / "prompts.npy"), np.load(folder / "guide.npy")
    terms = {name: np.load(folder / f"{name}.npy") for name in ("multiplicative", "background")}
    start = time.perf_counter()
    image = reconstruct(
        SinogramProjector(layout, grid), prompts, guide, **terms, **json.loads(sys.argv[2])
    ).image
    seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    truth, lesion = (np.load(folder / f"{name}.npy") for name in ("truth", "lesion"))
    gibibytes = peak / (2**30 if sys.platform == "darwin" else 2**20)
    print(json.dumps([seconds, gibibytes, mse(image, truth), lesion_recovery(image, truth, lesion)]))
