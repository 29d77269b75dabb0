# No slots: only observations, whose channel is known.
mix: null
