"""Go beyond the Gaussian: the conditional Gaussian, the correction, HMC and diagnostics."""
