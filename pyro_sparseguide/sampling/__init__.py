"""Go beyond the Gaussian: HMC, and the diagnostics."""
