"""An hour of FDG in a slice of BrainWeb, with a lesion that the T1 does not show. Run with -s for the figures."""

import nibabel
import numpy as np
import pytest
from scipy import sparse

from mkrem_plugin import reconstruct, reconstruct_frames

DURATIONS = np.repeat([20, 40, 60, 180, 300], [4, 4, 4, 4, 8])
RATES = {  # K1 to k4 per minute, and the share of blood
    "grey": (0.116, 0.254, 0.116, 0.011, 0.04),
    "white": (0.059, 0.149, 0.09, 0.013, 0.02),
    "lesion": (0.12, 0.06, 0.1, 0.001, 0.05),
}
VIEWS, BINS = 96, 184


def curve(k1, k2, k3, k4, blood):
    """Frame means of a two-tissue model, with Feng's plasma curve."""
    t = (np.arange(DURATIONS.sum()) + 0.5) / 60
    plasma = (
        (851.1 * t - 42.69) * np.exp(-4.134 * t) + 21.88 * np.exp(-0.1191 * t) + 20.81 * np.exp(-0.0104 * t)
    )
    slow, fast = np.sort(np.roots([1, -(k2 + k3 + k4), k2 * k4]))
    response = (
        ((k3 + k4 - slow) * np.exp(-slow * t) + (fast - k3 - k4) * np.exp(-fast * t)) * k1 / (fast - slow)
    )
    activity = (1 - blood) * np.convolve(plasma, response)[: len(t)] / 60 + blood * plasma
    return np.add.reduceat(activity, np.cumsum(DURATIONS) - DURATIONS) / DURATIONS


def parallel_beams(head):
    """Each voxel of the head is shared between its two nearest bins."""
    angles, voxels = np.pi * (np.arange(VIEWS) + 0.5) / VIEWS, np.flatnonzero(head)
    places = np.column_stack([np.cos(angles), np.sin(angles)]) @ (np.argwhere(head) - 63.5).T + BINS / 2
    rows, parts = places.astype(int) + BINS * np.arange(VIEWS)[:, None], places % 1
    entries = 2 * np.float32([1 - parts, parts]).ravel()
    return sparse.csr_array(
        (entries, (np.ravel([rows, rows + 1]), np.tile(voxels, 2 * VIEWS))), (VIEWS * BINS, head.size)
    )


@pytest.mark.slow
def test_frames_together_beat_frames_alone(data):
    def fractions(name):
        slab = nibabel.load(data(f"brainweb-t1-gm-wm/{name}.nii.gz")).dataobj[:, :, 90:92]
        return np.pad(slab.reshape(96, 2, 112, 2, 2).mean(axis=(1, 3, 4)), [(16, 16), (8, 8)])

    rows, columns = np.indices((128, 128))
    lesion, head = (
        np.hypot(rows - 50, columns - 88) < 2.7,
        np.hypot((rows - 63.5) / 50, (columns - 63.5) / 58) < 1,
    )
    maps = {"grey": fractions("gm") * ~lesion, "white": fractions("wm") * ~lesion, "lesion": lesion}
    truth = sum(np.multiply.outer(curve(*RATES[name]), maps[name]) for name in RATES)
    matrix, guide = parallel_beams(head), fractions("t1")
    factors = np.outer(DURATIONS, np.exp(-0.0096 * (matrix @ head.ravel())))
    trues = factors * (matrix @ truth.reshape(24, -1).T).T
    factors, trues = (each * 3.2e6 / trues.sum() for each in (factors, trues))
    background = 0.25 * trues.mean(axis=1)
    prompts = np.random.default_rng(0).poisson(trues + background[:, None])

    terms = {"multiplicative": factors, "background": background}
    together = reconstruct_frames(matrix, prompts, guide, durations=DURATIONS, **terms).image
    each_own = zip(prompts, factors, background, strict=True)
    alone = np.array(
        [reconstruct(matrix, y, guide, multiplicative=m, background=r).image for y, m, r in each_own]
    )

    errors, biases = {}, {}
    for label, images in (("together", together), ("alone", alone)):
        errors[label] = np.mean(np.sum((images - truth) ** 2, axis=(1, 2)) / np.sum(truth**2, axis=(1, 2)))
        print(f"\n{label}: MSE {errors[label]:.4f}")
        for name, shares in maps.items():
            found, true = (each[:, shares > 0.8].mean(axis=1) for each in (images, truth))
            biases[label, name] = found.max() / true.max() - 1, found @ DURATIONS / (true @ DURATIONS) - 1
            print("  {}: peak {:+.1%}, area {:+.1%}".format(name, *biases[label, name]))
    assert errors["together"] < 0.75 * errors["alone"]
    assert np.abs([biases["together", "grey"], biases["together", "white"]]).max() < 0.05
    assert np.abs(biases["together", "lesion"]).max() < 0.2
