"""The optimum decoding based smoothing algorithm."""
