"""Settings chosen by how well they predict counts that were held out."""
