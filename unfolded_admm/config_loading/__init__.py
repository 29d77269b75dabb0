"""How Hydra reads configs for this package, through two plugins and a loader that only it uses."""
