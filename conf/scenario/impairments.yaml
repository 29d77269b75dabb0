# What the receiver is not told. The slots' scenarios have these keys; others take +scenario.KEY=...
sent_constellation: null          # what the users send in place of constellation
dft_spread: false                 # true: they spread their data with a DFT; or a flag for each user
empty_share: 0.0                  # of its data bins, which each user leaves empty
power_error_db: 0.0               # each user's data is louder or quieter by up to this
amplifier_backoff_db: null        # each user's saturation over its RMS level; null: linear
amplifier_smoothness: 2.0         # of Rapp's model; 100 is a hard clip
phase_drift_deg: 0.0              # each user's phase turns by up to ± this over the symbols
phase_noise_deg: 0.0              # and walks at random by this much a symbol
channel_change: 0.0               # share of the channel's power that is new at the last symbol
late_echo_share: 0.0              # of its energy, in an echo at M / 16 samples past the prefix
clock_offset_ppm: 0.0             # each access point's is uniform within ± this
frequency_offset: 0.0             # likewise, in subcarriers
iq_image_db: null                 # the image's power over the signal's, at each antenna
