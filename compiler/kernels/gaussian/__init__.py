"""The kernels of the Kalman filter, and of its extended and unscented forms."""

from driftline.compiler.kernels.gaussian.recipes import GaussianModule, gaussian_module, listing

__all__ = ["GaussianModule", "gaussian_module", "listing"]
