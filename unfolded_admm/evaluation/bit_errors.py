"""The sweep under the keys of `conf/experiment/ber_*.yaml`: bit errors on known channels."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from unfolded_admm.evaluation.chains import DETECTORS
from unfolded_admm.evaluation.study import Measurements, Report, Setting
from unfolded_admm.evaluation.sweep import NmseSweep

_AXES = ("adc_bits", "fronthaul_bits", "aps")


class BitErrors(NmseSweep):
    """Both detectors, and one figure against `x`: `adc_bits`, `fronthaul_bits` or `aps`.

    `baselines` is the sweep's `over`. Each estimator also runs with unlimited fronthaul, for its
    signal and for its `evidence`. `fronthaul=NAME` adds a codec under the label `chosen`.
    """

    def __init__(
        self,
        setting: Setting,
        estimators: Mapping[str, Any],
        fronthauls: Mapping[str, Any],
        x: str = "adc_bits",
        adc_bits: Sequence[int] | None = None,
        aps: Sequence[int] | None = None,
        baselines: Sequence[Sequence[Any]] = (),
        calibration_drops: int = 48,
    ) -> None:
        if x not in _AXES:
            raise ValueError(f"study.x is {x!r}. Choose from {', '.join(_AXES)}.")
        if setting.codec is not None and isinstance(fronthauls, Mapping):
            fronthauls = {**fronthauls, "chosen": setting.codec}
        super().__init__(
            setting,
            estimators,
            adc_bits,
            fronthauls=fronthauls,
            figures={"ber_" + x.removesuffix("_bits"): {"x": x, "y": "ber"}},
            detectors=list(DETECTORS),
            aps=aps,
            calibration_drops=calibration_drops,
        )
        self.over = self._checked_chains("study.baselines", baselines)

    def report(self, blocks: Iterable[Measurements]) -> Report:
        report = super().report(blocks)
        for row in report.rows:
            row["ci_low"], row["ci_high"] = row["ber_low"], row["ber_high"]
        return report
