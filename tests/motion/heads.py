"""List mode of a head that moves, from photon pairs that fly straight. It shares no code with the product."""

import nibabel as nib
import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from raw.samples import save_petlink

RINGS, CRYSTALS, RADIUS, PITCH = 64, 504, 335.0, 4.0625  # a Siemens mMR
WATER = 0.0096  # 1/mm


def move(degrees=(0, 0, 0), shift=(0, 0, 0)):
    """4x4, in RAS about the isocentre."""
    return nib.affines.from_matvec(Rotation.from_euler("xyz", degrees, degrees=True).as_matrix(), shift)


def distance(one, other, points):
    return np.linalg.norm(nib.affines.apply_affine(one - other, points), axis=1).mean()


class Phantom:
    """An ellipsoid of water with a scalp, a folded cortex, white matter and a large vein, in voxels of 2 mm."""

    def __init__(self, radii=(52, 64, 46), centre=(4, -6, 3), seed=0):
        self.radii, self.centre = np.array(radii, float), np.array(centre, float)
        shape = np.array(radii) + 9
        self.affine = nib.affines.from_matvec(2 * np.eye(3), self.centre - (shape - 1))
        self.places = np.moveaxis(np.indices(shape), 0, -1) * 2 + self.affine[:3, 3]
        depth = (1 - np.linalg.norm((self.places - self.centre) / self.radii, axis=-1)) * self.radii.mean()
        folds = ndimage.gaussian_filter(np.random.default_rng(seed).standard_normal(shape), 2.2)
        self.head, self.brain, self.scalp = depth > 0, depth > 9, (depth > 0) & (depth < 5)
        self.grey = self.brain & (folds / folds.std() > (depth - 19) / 18)
        self.white = self.brain & ~self.grey
        x, y, z = np.moveaxis(self.places - self.centre, -1, 0)
        self.vein = (np.hypot(x, depth - 9) < 4.5) & (z > y)
        self.activity = 4.0 * self.grey + self.white + 0.5 * self.scalp
        self.t1 = 60.0 * self.grey + 100.0 * self.white + 80.0 * self.scalp

    def uptake(self, share):
        """After this share of a tracer's first ten minutes: blood at first, and then more and more of the brain."""
        blood = 12 * share / 0.05 * np.exp(-share / 0.05) + 0.7
        vessels = self.vein + 0.05 * self.grey + 0.02 * self.white + 0.06 * self.scalp
        return 4 * blood * vessels + (1 - np.exp(-2 * share)) * self.activity

    def save(self, path, image, pose=None):
        """The image, where `pose` takes it."""
        affine = self.affine if pose is None else pose @ self.affine
        nib.save(nib.Nifti1Image(np.asarray(image, "f4"), affine), path)
        return path

    def save_coarsely(self, path, image):
        """In voxels of 4 mm, as a scanner would blur it."""
        blurred = nib.Nifti1Image(ndimage.gaussian_filter(np.asarray(image, "f4"), 1.2), self.affine)
        nib.save(blurred.slicer[::2, ::2, ::2].slicer[::-1, ::-1, ::-1], path)  # the order of a result


def coincidences(phantom, activity, pose, number, random, widest):
    """About `number` pairs of detectors and rings."""
    chances, tries = activity.ravel() / activity.sum(), int(number * 4.6)
    voxels = np.repeat(np.arange(chances.size), random.multinomial(tries, chances))
    points = phantom.places.reshape(-1, 3)[voxels] + random.normal(0, 1.5, (tries, 3))
    steepest = (widest + 1) * PITCH / (2 * RADIUS)
    rise, angle = random.uniform(-steepest, steepest, tries), random.uniform(0, np.pi, tries)
    ways = np.stack([np.cos(angle), np.sin(angle), rise], axis=1) / np.hypot(1, rise)[:, None]
    start, step = (points - phantom.centre) / phantom.radii, ways @ pose[:3, :3] / phantom.radii
    chords = np.subtract(*_crossings(start, step))
    kept = random.random(tries) < np.exp(-WATER * (chords - 0.3 * chords.mean()))
    points, ways = -nib.affines.apply_affine(pose, points[kept]), -ways[kept]  # head first, supine
    ends = [points + t[:, None] * ways for t in _crossings(points[:, :2] / RADIUS, ways[:, :2] / RADIUS)]
    detectors = np.rint([np.arctan2(x, -y) / (2 * np.pi) * CRYSTALS for x, y, _ in (end.T for end in ends)])
    return detectors.astype(int) % CRYSTALS, np.floor([end[:, 2] / PITCH + RINGS / 2 for end in ends]).astype(
        int
    )


def _crossings(start, step):
    """Where lines leave and enter the unit sphere."""
    a, b, c = (step * step).sum(1), (start * step).sum(1), (start * start).sum(1) - 1
    root = np.sqrt(np.maximum(b * b - a * c, 0))
    return (root - b) / a, (-root - b) / a


def addresses(detectors, rings, bins, widest):
    """In Siemens' sinogram of span 1. Every ninth crystal is a gap."""
    view, t = np.arange(CRYSTALS // 2)[:, None], np.arange(bins) - bins // 2
    lines = np.full((CRYSTALS, CRYSTALS), -1)
    lines[(view + t // 2) % CRYSTALS, (view - (t + 1) // 2 + CRYSTALS // 2) % CRYSTALS] = (
        view * bins + t + bins // 2
    )
    forward, backward = lines[tuple(detectors)], lines[tuple(detectors[::-1])]
    difference = (rings[1] - rings[0]) * np.where(forward >= 0, 1, -1)
    kept = (
        (np.maximum(forward, backward) >= 0) & (abs(difference) <= widest) & (detectors % 9 > 0).all(axis=0)
    )
    kept &= (rings.min(axis=0) >= 0) & (rings.max(axis=0) < RINGS)
    order = [0] + [sign * d for d in range(1, widest + 1) for sign in (-1, 1)]
    starts = np.zeros(2 * widest + 1, int)
    starts[order] = np.cumsum([0] + [RINGS - abs(d) for d in order[:-1]])
    planes = starts[difference[kept]] + rings.min(axis=0)[kept]
    return planes * (CRYSTALS // 2 * bins) + np.maximum(forward, backward)[kept]


def save_scan(folder, phantom, pieces, trues, *, seed=0, bins=96, widest=16):
    """`pieces` are each a duration in whole seconds, a pose and an activity. Returns the header's path."""
    random, words, now = np.random.default_rng(seed), [], 0
    scale = trues / sum(duration * activity.sum() for duration, _, activity in pieces)
    for duration, pose, activity in pieces:
        number = scale * duration * activity.sum()
        pairs = addresses(*coincidences(phantom, activity, pose, number, random, widest), bins, widest)
        chance = (2, int(number * 4))
        randoms = addresses(
            random.integers(CRYSTALS, size=chance), random.integers(RINGS, size=chance), bins, widest
        )
        randoms = randoms[: int(0.4 * number)]
        events = random.permutation(np.concatenate([2**30 + pairs, 2**30 + randoms[::2], randoms[1::2]]))
        ticks = np.arange(1000 * duration)
        words.append(np.insert(events, ticks * len(events) // len(ticks), 2**31 + 1000 * now + ticks))
        now += duration
    changes = ("difference:=2", f"difference:={widest}"), ("projections:=10", f"projections:={bins}")
    folder.mkdir(exist_ok=True)
    return save_petlink(folder, np.concatenate(words), *changes)
