"""A list-mode scan with time of flight, from each event's two end points and TOF bin."""

import numpy as np

from mkrem_plugin import ImageGrid, ListModeProjector, TimeOfFlight, reconstruct
from mkrem_plugin.evaluation import brain_phantom, mse

DETECTORS, RADIUS, EFFICIENCY = 256, 200.0, 0.1

grid = ImageGrid((72, 72), 3.0)
phantom = brain_phantom(grid)
tof = TimeOfFlight(bins=13, bin_width=25.0, sigma=20.0)

# Every pair of detectors in one ring, with its attenuation.
angles = 2 * np.pi * np.arange(DETECTORS) / DETECTORS
detectors = RADIUS * np.column_stack([np.cos(angles), np.sin(angles)])
start, end = detectors[np.stack(np.triu_indices(DETECTORS, 1))]
all_lines = ListModeProjector(start, end, grid)
factors = EFFICIENCY * np.exp(-all_lines(phantom.attenuation))

# Simulate the events: an LOR and a TOF bin for each, in no order.
random = np.random.default_rng(0)
line, tof_bin = np.indices((len(start), tof.bins)).reshape(2, -1)
all_bins = ListModeProjector(start[line], end[line], grid, tof=tof, tof_bins=tof_bin)
randoms = 0.01  # expected in each TOF bin of each LOR
counts = random.poisson(factors[line] * all_bins(phantom.activity) + randoms)
events = random.permutation(np.repeat(np.arange(len(counts)), counts))
line, tof_bin = line[events], tof_bin[events]

# The projector and the factors are those of the events. The sensitivity comes from all the LORs.
projector = ListModeProjector(start[line], end[line], grid, tof=tof, tof_bins=tof_bin)
terms = {"sensitivity": all_lines.adjoint(factors), "multiplicative": factors[line], "background": randoms}
for method in ("osem", "mkrem"):
    result = reconstruct(projector, None, phantom.guide, method=method, **terms)
    print(f"{method.upper()} of {len(events)} events: MSE {mse(result.image, phantom.activity):.3f}")
