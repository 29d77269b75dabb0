"""An Observation or a Slot into the ADC's units, and the estimate back out."""
