"""These scripts need SLURM and MPI, so `check.sh` runs them and pytest does not."""

collect_ignore_glob = ["*.py"]
