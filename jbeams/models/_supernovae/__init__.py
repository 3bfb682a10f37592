"""The models of supernovae, and all that only they need."""
