"""Training on simulated drops, with Lightning."""
