"""What the models of supernova light-curve fits share."""
