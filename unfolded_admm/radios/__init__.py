"""Learn an access point's radio from slots without any truth."""
