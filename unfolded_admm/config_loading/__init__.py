"""How Hydra reads configs for this package, through two plugins that only it registers."""
