"""Files: models, checkpoints, captures and channels."""
