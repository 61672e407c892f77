"""What ``stomsfem info`` forecasts, beside what the run then takes."""

import re
from typing import Any

from benchmarks.cases import Case
from benchmarks.whole_process import extrapolated, info, run

_SAMPLING_SECONDS, _SHARE_OF_OFFLINE = 3, 0.5
_FEWEST_TAKEN = 200
_UNITS = {"us": 1e-6, "ms": 1e-3, "s": 1, "min": 60, "h": 3600, "GB": 1e9}


def measure(case: Case, samples: int) -> dict[str, Any]:
    """Each figure is a pair: the forecast, and the measurement. A long run is cut short and extrapolated."""
    text = info(case.changed(f"sampler.samples={samples}"))

    def said(before: str) -> float:
        found = re.search(rf"{before} +([\d.,]+) (\w+)", text)
        assert found, text
        return float(found[1].replace(",", "")) * _UNITS[found[2]]

    # A large model's first batches are slow, and extrapolation would multiply that.
    sampling = max(_SAMPLING_SECONDS, _SHARE_OF_OFFLINE * said("forecast +offline"))
    taken = max(_FEWEST_TAKEN, int(sampling / said(", a sample")))
    ours = (
        extrapolated(case, samples, taken)
        if 2 * taken < samples
        else run(case.changed(f"sampler.samples={samples}"))
    )
    seconds, plan = ours.summary["seconds"], ours.summary["plan"]
    return {
        "samples": samples,
        "model": "fine" if plan["model"] == "fine" else plan["upscaler"]["name"],
        "whole run": (said("the whole run +about"), ours.seconds),
        "offline": (said("forecast +offline"), seconds["offline"]),
        "a sample": (said(", a sample"), ours.sample_seconds),
        "memory": (said("memory forecast"), ours.peak_bytes),
        "check": seconds.get("check", 0) / (ours.seconds - seconds.get("check", 0)),
        "summary": ours.summary,
    }
