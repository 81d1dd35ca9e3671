import numpy as np
import pytest

from cosim.models import unstable_cstr


def rms(scheme, latency=0.0, seeds=(0,)):
    scenario = unstable_cstr.scenario(scheme=scheme, nlp_latency=latency)
    return np.mean([scenario.run(solver="sqp", seed=seed).metric_rms_error for seed in seeds])


def test_at_nine_tenths_of_a_sample_plain_suffers_and_the_advanced_step_does_not():
    ideal = rms("ideal")
    assert rms("plain", 0.09) > 3 * ideal
    assert rms("advanced-step", 0.09) <= 1.15 * ideal


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scheme", "latency", "reference"),
    [
        ("ideal", 0, 0.159),
        ("plain", 0.025, 0.193),
        ("compensated", 0.05, 0.219),
        ("compensated", 0.1, 0.356),
    ],
)
def test_the_reference_figures(scheme, latency, reference):
    # The reference is one draw of 200 samples, whose own scatter is about a tenth.
    assert rms(scheme, latency, range(4)) == pytest.approx(reference, rel=0.2)
