"""What a Siemens Biograph mMR exports beside its counts: containers, the normalisation and hardware mu-maps."""
