"""pyapetnet's network on NIfTI files. `enhance_peers.py` runs this with pyapetnet's own Python.

python pyapetnet_network.py PET MR OUTPUT

The model's outer layers split a batch between four GPUs, and fail on a batch of one with TensorFlow 2.15. So this
calls the network inside them, after pyapetnet's own preprocessing.
"""

import sys
from pathlib import Path

import nibabel
import pyapetnet
import tensorflow
from pyapetnet.preprocessing import preprocess_volumes
from pyapetnet.utils import load_nii_in_ras

MODEL = "200824_mae_osem_psf_bet_10"  # the one that was trained on OSEM with a resolution model

if __name__ == "__main__":
    (pet, pet_affine), (mr, mr_affine) = map(load_nii_in_ras, sys.argv[1:3])
    folder = Path(pyapetnet.__file__).parent / "trained_models" / MODEL
    network = tensorflow.keras.models.load_model(str(folder), compile=False).get_layer("functional_1")
    pet, mr, affine, scale, *_ = preprocess_volumes(pet, mr, pet_affine, mr_affine, (1.0,) * 3, coreg=False)
    prediction = network([pet[None, ..., None], mr[None, ..., None]], training=False).numpy().squeeze()
    nibabel.Nifti1Image(scale * prediction, affine).to_filename(sys.argv[3])
