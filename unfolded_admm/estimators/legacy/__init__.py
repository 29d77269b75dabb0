"""What only stored models of versions 1 and 2 need. It is frozen, since they keep their numbers."""
