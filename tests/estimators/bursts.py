"""A burst written out in NumPy, as a transmitter and a radio channel would make it.

It shares no code with the package's simulator.
"""

import numpy as np

LEVELS = {1: [0.7979], 2: [0.4528, 1.510], 3: [0.2451, 0.7560, 1.344, 2.152]}
M, PREFIX, USED = 64, 16, np.r_[-26:0, 1:27]


def modulate(bits):
    """TS 38.211, 5.1.3 to 5.1.6."""
    b = np.moveaxis(1 - 2.0 * bits, -1, 0)
    if len(b) == 2:
        return (b[0] + 1j * b[1]) / 2**0.5
    if len(b) == 4:
        return (b[0] * (2 - b[2]) + 1j * b[1] * (2 - b[3])) / 10**0.5
    if len(b) == 6:
        return (b[0] * (4 - b[2] * (2 - b[4])) + 1j * b[1] * (4 - b[3] * (2 - b[5]))) / 42**0.5
    real, imag = (b[i] * (8 - b[i + 2] * (4 - b[i + 4] * (2 - b[i + 6]))) for i in (0, 1))
    return (real + 1j * imag) / 170**0.5


class Burst:
    """`pattern` is "turns" (a training symbol each, then shared pilots), "symbol" or "bins".

    `send` changes the users' symbols [S, M, K], and `front_end` the ADC's input [S, M, N].
    """

    def __init__(
        self, seed=0, symbols=12, antennas=4, users=2, adc_bits=2, snr_db=20, pattern="turns",
        offset=0.0, own_offsets=0.0, bits=2, noise_gains=1.0, delays=(3.0, 4.4, 6.7),
        send=lambda x: x, front_end=lambda y: y,
    ):  # fmt: skip
        rng = np.random.default_rng(seed)

        def normal(*shape):
            return rng.normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5

        where = np.zeros((symbols, M, users), bool)
        if pattern == "turns":
            for user in range(users):
                where[user, USED, user] = True
            where[users:, [7, 21, 43, 57]] = True
        elif pattern == "symbol":
            where[2, USED] = True
        else:
            for symbol in range(symbols):
                where[symbol, USED[symbol % 4 :: 4]] = True
        pilots = where * modulate(rng.integers(2, size=(*where.shape, 2)))
        if pattern == "turns":
            pilots[users:] = where[users:]
        self.data = np.isin(np.arange(M), USED % M) & ~where.any(-1)
        self.bits = rng.integers(2, size=(symbols, M, users, bits)).astype(bool)
        self.sent = send(modulate(self.bits)) * self.data[..., None]

        waves = np.exp(-2j * np.pi * np.outer(np.fft.fftfreq(M), delays))
        gains = normal(len(delays), antennas, users) / (len(delays) * users) ** 0.5
        self.response = np.einsum("mp,pnk->mnk", waves, gains)
        spectra = self.response * (self.sent + pilots)[:, :, None]
        in_time = np.fft.ifft(spectra, axis=1, norm="ortho")
        time = ((M + PREFIX) * np.arange(symbols)[:, None] + np.arange(M))[..., None, None]
        clean = (in_time * np.exp(2j * np.pi * (offset + np.array(own_offsets)) * time / M)).sum(-1)
        self.signal = np.fft.fft(clean, axis=1, norm="ortho")
        self.noise_power = 10 ** (-snr_db / 10) * np.ones(antennas) * noise_gains
        y = self.received = front_end(clean + self.noise_power**0.5 * normal(*clean.shape))

        self.input_power = (abs(y) ** 2).mean((0, 1))
        levels = np.r_[-np.array(LEVELS[adc_bits])[::-1], LEVELS[adc_bits]]
        levels = levels * (self.input_power.mean() / 2) ** 0.5
        cells = np.searchsorted((levels[1:] + levels[:-1]) / 2, np.stack([y.real, y.imag], -1))
        self.arguments = {
            "samples": (levels[cells] @ [1, 1j]).astype(np.complex64),
            "pilots": pilots,
            "data": self.data,
            "adc_levels": levels,
            "constellation": {2: "qpsk", 4: "16qam", 6: "64qam"}[bits],
            "prefix": PREFIX,
        }

    def bit_error_rate(self, estimate):
        return ((estimate.llr.numpy() > 0) != self.bits)[self.data].mean()

    def nmse_db(self, estimate):
        return distance_db(estimate.signal.numpy(), self.signal)


def distance_db(actual, expected):
    return 20 * np.log10(np.linalg.norm(actual - expected) / np.linalg.norm(expected) + 1e-30)
