import pytest

from unfolded_admm.estimators.link import gains
from unfolded_admm.estimators.parts.prior import Prior


@pytest.fixture
def as_released(monkeypatch):
    """Undoes two mends behind 1-bit ADCs, so that all else can be compared to the last digits."""

    def next_distortion(self, p, s, posterior):
        factor, least = p.ops.narrowing(s.surprise), p.least_distortion()
        belief = posterior(p, p.ops.to_points(s.to_symbols, s.distortion, factor))
        return p.ops.learn_distortion(
            s.distortion, s.to_symbols, belief, s.channel.data, factor, least, p.parts.link.margins
        )

    monkeypatch.setattr(Prior, "next_distortion", next_distortion)
    monkeypatch.setattr(gains, "_COMMON_VARIANCE", 1.0)
    monkeypatch.setattr(gains, "_LEAST_INFORMATION", 0.0)
