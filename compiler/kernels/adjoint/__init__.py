"""The kernels that give a likelihood with no Monte Carlo error its gradient."""
