"""What a network consumes. `conf/experiment/energy.yaml` has the constants and their sources."""

from dataclasses import asdict, dataclass

from unfolded_admm.evaluation.rates import slot_duration_s
from unfolded_admm.phy.checks import check_number, check_share
from unfolded_admm.simulation.scenario import SlotScenario


@dataclass(frozen=True)
class PowerModel:
    adc_fj_per_step: float
    chain_w: float
    access_point_w: float
    fronthaul_nj_per_bit: float
    gflop_per_joule: float
    user_w: float
    amplifier_efficiency: float

    def __post_init__(self) -> None:
        for name, value in asdict(self).items():
            divides = name in ("gflop_per_joule", "amplifier_efficiency")
            check_number(f"study.power.{name}", value, "positive" if divides else "non-negative")
        check_share("study.power.amplifier_efficiency", self.amplifier_efficiency)

    def watts(
        self, s: SlotScenario, adc_bits: int, packet_bytes: float, operations: float
    ) -> dict[str, float]:
        """By consumer. Each access point sends a packet, and the `operations` are for a slot."""
        slots_hz, chains = 1 / slot_duration_s(s), s.aps * s.antennas
        conversions_hz = 2 * chains * s.bandwidth_hz  # of I and Q
        return {
            "adcs_w": 1e-15 * self.adc_fj_per_step * 2**adc_bits * conversions_hz,
            "radio_chains_w": chains * self.chain_w + s.aps * self.access_point_w,
            "fronthaul_w": 1e-9 * self.fronthaul_nj_per_bit * s.aps * 8 * packet_bytes * slots_hz,
            "operations_w": operations * slots_hz / (1e9 * self.gflop_per_joule),
            "users_w": s.users * (self.user_w + s.transmit_power_w / self.amplifier_efficiency),
        }
