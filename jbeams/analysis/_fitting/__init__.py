"""The fit of an analysis: its modes and draws, and what they say of the objects."""
