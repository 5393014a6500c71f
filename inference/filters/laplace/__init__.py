"""The Laplace approximation over the whole path, and the weights that correct it."""
