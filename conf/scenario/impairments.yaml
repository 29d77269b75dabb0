# What the receiver is not told. The slots' scenarios have these keys; others take +scenario.KEY=...
sent_constellation: null          # what the users send in place of constellation
dft_spread: false                 # true: they spread their data with a DFT; or a flag for each user
empty_share: 0.0                  # of its data bins, which each user leaves empty
power_error_db: 0.0               # each user's data is louder or quieter by up to this
amplifier_backoff_db: null        # each user's saturation over its RMS level; null: linear
amplifier_smoothness: 2.0         # of Rapp's model; 100 is a hard clip
amplifier_kind: sampled           # or handset: on the continuous waveform, with a back-off within
                                  # ±1 dB, a phase that turns by up to 0.3 rad, and power control
phase_drift_deg: 0.0              # each user's phase turns by up to ± this over the symbols
phase_noise_deg: 0.0              # and walks at random by this much a symbol
channel_change: 0.0               # share of the channel's power that is new at the last symbol
late_echo_share: 0.0              # of its energy, in an echo at M / 16 samples past the prefix
clock_offset_ppm: 0.0             # each access point's is uniform within ± this
frequency_offset: 0.0             # likewise, in subcarriers
iq_image_db: null                 # the image's power over the signal's, at each antenna

# Each access point's radio, behind its gain control. It is the same in all drops and splits.
radio: null                       # cheap or mild, which set the next three; null: ideal
radio_saturation_db: null         # over the mean input, within ±1 dB; cheap: 6, mild: 10
radio_image_db: null              # of the mixer; cheap: -25, mild: -35
radio_threshold_error: null       # RMS, in the ADC's smallest step; cheap: 0.3, mild: 0.1.
                                  # At 1 and 2 bits, two thirds of it apply.
adc_architecture: flash           # each comparator errs alone; or sar, whose capacitors err
radio_seed: 0                     # another seed gives other radios
