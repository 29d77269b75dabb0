"""The uplink simulator."""
