"""Kalman, extended Kalman and unscented Kalman filters and their smoothers."""
