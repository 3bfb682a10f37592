"""The parameters, their priors, and the map from an unbounded vector to them."""
