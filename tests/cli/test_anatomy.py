"""What the commands give the plugin: the guide at its own resolution, and the labels."""

import json
from pathlib import Path

import numpy as np
import pytest
from nibabel.affines import from_matvec
from numpy.testing import assert_allclose, assert_array_equal

import mkrem_plugin
from cli.studio import MODEL, PLACEMENT, mkrem, phantom, record, refused, save_image
from mkrem_adapters.alignment import registration
from mkrem_adapters.data import Frame
from mkrem_adapters.formats.tables import read_table

FINE = PLACEMENT.affine @ from_matvec(np.diag([1 / 2, 1 / 3, 1]), [-1 / 4, -1 / 3, 0])
GIVEN = "--guide fine.nii --labels labels.nii --iterations 2"
RECONSTRUCT, ENHANCE = f"reconstruct {MODEL} {GIVEN}", f"enhance truth.nii --fwhm 8 {GIVEN}"
every_command = pytest.mark.parametrize("command", [RECONSTRUCT, ENHANCE], ids=["reconstruct", "enhance"])


@pytest.fixture(autouse=True)
def files(here):
    guide = np.kron(phantom().guide, np.reshape([0.9, 1, 1.05, 1.1, 1, 0.95], (2, 3, 1)))
    labels = np.digitize(guide, np.array([0.3, 0.7]) * guide.max()) * 1001
    save_image("fine.nii", guide, FINE)
    save_image("labels.nii", labels, FINE)
    return guide, labels


@pytest.fixture
def calls(monkeypatch):
    """The guides and labels of each call of the plugin."""
    seen = []

    def spy(function):
        def call(*arguments, **options):
            seen.append((options["guide"] if "guide" in options else arguments[1], options["labels"]))
            return function(*arguments, **options)

        return call

    for name in ("reconstruct", "enhance"):
        monkeypatch.setattr(mkrem_plugin, name, spy(getattr(mkrem_plugin, name)))
    return seen


@every_command
def test_the_default_gets_the_files_own_voxels(files, calls, command):
    mkrem(f"{command} -o out.nii")
    [([guide], labels)] = calls
    assert_allclose(guide, files[0], atol=1e-4 * guide.max())
    assert_array_equal(labels, files[1])
    assert record("out.nii")["anatomy"] == {"shape": list(files[0].shape), "label_prior": True}


def test_the_frames_get_them_as_one_scan(files, calls):
    save_image("frames.nii", [phantom().activity] * 2, frames=(Frame(0, 60), Frame(60, 60)))
    mkrem(f"enhance frames.nii --fwhm 8 {GIVEN} -o out.nii")
    [(_, labels)] = calls
    assert_array_equal(labels, files[1])


@every_command
def test_without_the_prior_labels_are_only_measured_and_the_record_repeats_that(calls, command):
    mkrem(f"{command} --no-label-prior -o out.nii")
    assert len(read_table(Path("out_regions.tsv"))) == 2
    assert record("out.nii")["anatomy"]["label_prior"] is False
    again = f"{command.split()[0]} --settings out.nii.mkrem.json -o again.nii"
    mkrem(again)
    mkrem(f"{again} --label-prior")
    assert [labels is None for _, labels in calls] == [True, True, False]


def test_a_settings_file_turns_the_prior_off(calls):
    Path("own.json").write_text(json.dumps({"label-prior": "no"}))
    mkrem(f"{ENHANCE} --settings own.json -o out.nii")
    assert calls[0][1] is None


def test_another_method_gets_the_image_grid_and_only_measures(calls):
    assert "only measured" in mkrem(f"{RECONSTRUCT} --method paper -o out.nii").stderr
    [([guide], labels)] = calls
    assert_allclose(guide, phantom().guide, atol=1e-4 * guide.max())
    assert labels is None
    assert len(read_table(Path("out_regions.tsv"))) == 2


@every_command
def test_registration_moves_the_labels_with_the_guide(files, calls, command, monkeypatch):
    away = from_matvec(np.array([[0, -1, 0], [1, 0, 0], [0, 0, 1.0]]), [30, -20, 9])
    for name, data in zip(("fine.nii", "labels.nii"), files, strict=True):
        save_image(name, data, away @ FINE)
    monkeypatch.setattr(registration, "register", lambda *_: np.linalg.inv(away))
    mkrem(f"{command} --register -o out.nii")
    [([guide], labels)] = calls
    assert_allclose(guide, files[0], atol=1e-4 * guide.max())
    assert_array_equal(labels, files[1])


def test_a_region_with_a_negative_number_guides_too(files, calls):
    save_image("labels.nii", np.where(files[1] == 2002, -1, files[1]), FINE)
    mkrem(f"{ENHANCE} -o out.nii")
    assert_array_equal(calls[0][1], np.where(files[1] == 2002, 1002, files[1]))


def test_a_checkpoint_belongs_to_its_labels_and_to_their_use(here, files):
    command = f"{RECONSTRUCT} --checkpoint state -o out.nii"
    mkrem(command)
    assert "(label_prior)" in refused(here, f"{command} --no-label-prior")
    save_image("labels.nii", files[1] > 0, FINE)
    assert "(labels)" in refused(here, command)
