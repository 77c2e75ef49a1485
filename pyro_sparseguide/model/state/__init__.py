"""What a model holds and reaches besides its latents, and who may change it."""
