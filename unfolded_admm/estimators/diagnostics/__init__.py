"""What is said of a finished estimate: misfits, their causes, and the training's coverage."""
