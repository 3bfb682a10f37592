"""From a model, its inputs and the settings to a posterior. Everything is checked here, once."""
