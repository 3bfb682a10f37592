"""Errors that objects share: tables of systematics, and covariances."""
