"""The parameter server: the experiment, the round clock, the model and the run folder."""
