"""The start on a slot: the offset, the channel and the noise, before any symbol is decided."""

import torch
from torch import Tensor

from unfolded_admm.estimators import synchronisation, tracking
from unfolded_admm.estimators.blocks import dc, phases
from unfolded_admm.estimators.tracking import Given, LinkEstimate
from unfolded_admm.phy import ofdm

_ROUNDS = 8  # of channel, noise and phases in turn; users who share pilots need that many
_SLOPE_ROUNDS = 2  # the first of them, which search the users' slopes
_DATA_ROUND = 3  # after which the offset is searched once more, on the data
_PROFILE_FLOOR = 0.03


def acquire(
    given: Given, y: Tensor, power: Tensor, distortion: Tensor, noise: Tensor, response: Tensor
) -> LinkEstimate:
    """From the linearised samples y [B, S, M, N], their power and their distortion [B, 1, 1, N].

    `noise` and `response` hold the values given, or else a guess and zeros.
    """
    link, variance = _prior(given, power, noise, response), noise + distortion
    found = dc.from_samples(y, given.pilots, given.data)
    y, known = y - found, given.without_data
    # Another user's data on a pilot's bin is noise to it.
    sounded = (given.pilots != 0).any(-1, keepdim=True)
    crowded = (sounded * (1 - known)).sum(2, True) / sounded.sum(2, True).clamp_min(1) * power
    # Users' own oscillators blur the pilots far from the densest ones, until the slopes are found.
    near = synchronisation.nearness(given)
    offset, doubt = synchronisation.offset_from_pilots(given, link, y, variance, near)
    link = link._replace(phases=link.phases._replace(offset=offset, offset_variance=doubt))
    for round_ in range(_ROUNDS):
        model, searching = link.model(given), round_ < _SLOPE_ROUNDS
        r = model.to_frequency(y)
        if given.delays is not None:
            e = tracking.equations(
                given, link, r, (variance + crowded) / (near if searching else 1)
            )
            link, _ = tracking.refit(link, given.delays, e, 1.0, _PROFILE_FLOOR)
            model = link.model(given)

        # The fit hides as much power from the residual as its own error has.
        left = ((ofdm.power(r - model.pilots) + model.mismatch) * known).sum((1, 2), keepdim=True)
        left = (left + variance) / (known.sum() + 1)
        if not given.knows_noise:
            link = link._replace(noise_power=torch.maximum(left - distortion, 0.1 * left))
        variance = torch.maximum(left, link.noise_power + distortion)

        seen = phases.pilot_correlation(link.response, given.pilots, model, r, variance + crowded)
        if searching:
            turned = synchronisation.with_slopes(given.clock, link.phases, seen)
        else:
            turned, determined = phases.track(given.clock, link.phases, seen, given.phase_variance)
            turned = phases.recentre(turned, determined, 0.0, 1 / doubt)
        link = link._replace(phases=turned)
        if round_ == _DATA_ROUND:
            link = link._replace(phases=synchronisation.offset_from_data(given, link, y, variance))
            doubt = link.phases.offset_variance
    return link._replace(dc=found)


def _prior(given: Given, power: Tensor, noise: Tensor, response: Tensor) -> LinkEstimate:
    """No offset, no phases, and the input power spread evenly over the users and the delays."""
    batch, symbols, _, users = given.pilots.shape
    sent = (ofdm.power(given.pilots) + given.data).mean((1, 2)).sum(-1)
    taps = 1 if given.delays is None else given.delays.waves.shape[1]
    return LinkEstimate(
        response=response,
        error=torch.zeros_like(response[:, 0].real),
        profile=(power.mean((1, 2, 3)) / (sent * taps))[:, None, None].expand(-1, users, taps),
        phases=phases.Phases(
            offset=power.new_zeros(batch),
            offset_variance=power.new_zeros(batch),
            weights=power.new_zeros(batch, users, given.clock.shapes.shape[1]),
            wander=power.new_full((batch, users, 1), phases.FIRST_WANDER),
            variance=power.new_zeros(batch, symbols, users),
        ),
        noise_power=noise,
        dc=torch.zeros_like(response[:, None, :1, :, 0]),
    )
