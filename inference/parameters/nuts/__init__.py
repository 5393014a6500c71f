"""The No-U-Turn Sampler on the generated PyMC model, which never calls our kernels."""
