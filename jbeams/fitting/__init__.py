"""The host's part of a fit: retries, checks of fit, blinding, and the numbers of figures."""
