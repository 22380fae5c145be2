"""What each job can be asked to do. Nothing here imports a heavy library, so that `--help` answers at once."""
