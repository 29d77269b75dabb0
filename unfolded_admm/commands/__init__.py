"""The commands that work on capture files."""
