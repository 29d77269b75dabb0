"""From a user's file to an `Observation`: its conventions, and whether they are consistent."""
