"""The contract of a model, and its likelihood and simulator under all that acts on the data."""
