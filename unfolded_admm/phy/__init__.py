"""The physical layer: observations, constellations, quantisers and the OFDM channel."""
