"""The offline stage: plan a model, upscale each block, and fit its local system."""
