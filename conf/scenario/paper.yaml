# The scenario of Demir and Björnson.
_target_: unfolded_admm.simulation.scenario.Scenario

aps: 1                            # L access points, all hearing the same users
users: 8                          # K
antennas: 4                       # N, in a planar array
array_rows: null                  # null: as square as possible
antenna_spacing_wavelengths: 0.5

area_side_m: 500.0                # access points and users are uniform in a square
height_difference_m: 10.0
gain_at_1m_db: -49.9
loss_per_decade_db: 31.9
shadowing_db: 8.2                 # standard deviation

transmit_power_w: 0.1
noise_density_dbm_hz: -174.0
noise_figure_db: 7.0
snr_shift_db: 0.0                 # lowers the noise by this much

spacing_hz: 60000.0
dft_size: 256                     # M
data_subcarriers: 64              # D
data_layout: even                 # even: spread over the band; adjacent: one block around DC
pilot_subcarriers: 64             # of value 1, on bins that each drop picks at random
symbols: 1                        # OFDM symbols on one channel

constellation: qpsk               # bpsk, qpsk, 8psk, 16psk, 16qam, 64qam, 256qam
adc_bits: 3                       # 1 to 8
adc_kind: lloyd_max               # or uniform
channel_error_db: null            # error power over channel power; null: a perfect channel
