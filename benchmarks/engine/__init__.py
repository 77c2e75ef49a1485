"""What gradients, loops and sums cost in the engine. Read ``kernels.py`` first."""
