"""Estimators of the clean signal at one access point."""
