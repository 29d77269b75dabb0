"""One step a file: plain functions on complex tensors, in the axis order of the interface."""
