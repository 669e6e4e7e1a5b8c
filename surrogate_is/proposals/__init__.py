"""Where to run the simulator: tilting, MCMC, the pool and its strata."""
