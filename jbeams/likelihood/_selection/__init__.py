"""The correction for selection that any model can have (Hinton, Kim & Davis 2017)."""
