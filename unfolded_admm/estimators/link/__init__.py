"""What a slot does not tell: its channel, CFO, phase noise, noise power, AGC gain and DC."""
