"""Run a fitted model on draws of its latents."""
