"""Find the Gaussian: natural steps, ADADELTA, and when to stop."""
