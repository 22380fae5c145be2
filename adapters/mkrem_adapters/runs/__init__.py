"""What every job needs around its work: inputs, outputs, provenance, checkpoints, the log and resources."""
