"""What the PET shows and the guide does not."""
