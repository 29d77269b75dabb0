"""The look of all figures, and the picture of an estimate."""
