"""The consistency check."""

import numpy as np
import torch

from unfolded_admm.captures.consistency.antennas import Chains, slot_faults
from unfolded_admm.captures.consistency.conventions import best_convention
from unfolded_admm.captures.consistency.fit import Shape, excerpt
from unfolded_admm.captures.consistency.replicas import Replica, Statistics
from unfolded_admm.captures.consistency.scales import scale_causes
from unfolded_admm.captures.consistency.symbols import symbol_cause
from unfolded_admm.phy.observation import Observation
from unfolded_admm.phy.precision import own_precision
from unfolded_admm.phy.slot import Slot

REPLICAS = 24


@own_precision()
def check_consistency(observation: Observation | Slot) -> list[str]:
    """Warnings, each with its likely cause, if the samples contradict the rest; else nothing.

    Up to 32 of the symbols are compared with captures simulated from their own channel, pilots,
    noise and ADC, so the test allows for coarse quantisation, low SNR and `channel_error`. Of
    slots, the first is checked for faulty receiver chains.
    """
    if isinstance(observation, Slot):
        with torch.no_grad():
            return slot_faults(observation[(0,) * len(observation.batch_shape)].to("cpu"))
    tested = excerpt(observation)
    if (tested.adc_levels[:, 0] >= 0).any():
        return ["adc_levels has no negative value. Subtract mid-scale from it and from samples."]
    shape, rng = Shape.of(tested), np.random.default_rng(0)
    replicas = [Replica.draw(tested, rng) for _ in range(REPLICAS)]
    simulated = torch.stack([replica.samples() for replica in replicas])
    chains = Chains(tested, simulated)
    if findings := chains.out_of_step() + chains.dc_offsets():
        return findings
    drawn = torch.tensor([Statistics.of(samples, shape) for samples in simulated])
    usual, spread = Statistics(*drawn.mean(0).tolist()), Statistics(*drawn.std(0).tolist())
    seen = Statistics.of(tested.samples, shape)

    # A gap must be beyond chance, and also too large to come from a slightly imperfect model.
    gap, excess_db = usual.score - seen.score, seen.power_db - usual.power_db
    beyond_chance = abs(gap) > 4 * spread.score + 10
    wrong_power = abs(excess_db) > max(6 * spread.power_db, 1.5)
    wrong_shape = abs(gap) > max(6 * spread.score + 20, 0.4 * max(usual.score, seen.score))
    floor_db = seen.floor_db - usual.floor_db
    if tested.channel_error.any():  # an estimate of a few taps can be far better than its mean
        floor_db = max(floor_db, 0)
    wrong_floor = abs(floor_db) > max(6 * spread.floor_db, 2.5)

    if beyond_chance and gap > 0.1 * usual.score:
        score, cause = best_convention(tested, shape)
        if score - seen.score > max(0.6 * gap, 20):
            return [f"The samples do not match the channel. Likely cause: {cause}."]
    if findings := chains.dead():
        return findings
    if not (wrong_power or wrong_shape or wrong_floor):
        hidden = symbol_cause(tested)
        return [f"The symbols miss the constellation. Likely cause: {hidden}."] if hidden else []
    if wrong_power:
        symptom = f"The samples are {abs(excess_db):.1f} dB {'above' if excess_db > 0 else 'below'}"
        symptom += " the power that the channel and the noise predict."
        advice = "Check that channel, noise_power and adc_levels are in the units of samples."
    else:
        looser = (gap if wrong_shape else floor_db) > 0
        symptom = f"The samples follow the channel {'less' if looser else 'more'} closely than"
        symptom += " noise_power and the ADC predict."
        advice = (
            "Check that the channel belongs to these symbols, that pilots holds every pilot, "
            "that channel_error is given if the channel is an estimate, and that samples is cut "
            "into symbols and is no stream."
        )
    causes = scale_causes(seen, replicas[:2], shape, spread)
    if not causes:
        return [f"{symptom} {advice}"]
    # Samples with no trace of the channel look like noise, but may be of another channel.
    return [f"{symptom} Likely cause: {'. Or '.join(causes)}. {advice}"]
