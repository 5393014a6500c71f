"""Sample paths and covariances, after a job's answer."""
