"""The models that the sampler is developed on."""
