"""Running experiments: the launcher, sweeps, plots and theory."""
