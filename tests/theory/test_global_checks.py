import numpy as np
import pytest

import ecoexplore as eco

ROSENZWEIG = eco.load_model("rosenzweig_macarthur")
PLANE = "no cycles in prey, predator"


def verdicts(checks):
    return [check.verdict for check in checks]


def test_a_stable_predator_and_prey_have_every_claim_proved():
    checks = eco.global_checks(ROSENZWEIG.with_parameters(K=1.2), time_limit=3600)
    assert verdicts(checks) == ["proved"] * 4
    assert 1.2 < checks["boundedness"].certificate["bounds"]["prey"] < 1.21
    assert float(checks["global stability"].certificate["equilibrium"]["prey"]) == pytest.approx(8 / 17)
    assert "$$V = " in checks._repr_markdown_()


def test_without_time_for_proofs_sampling_is_only_called_support():
    checks = eco.global_checks(ROSENZWEIG.with_parameters(K=1.2), time_limit=1e-3)
    assert verdicts(checks) == [
        "proved",
        "supported",
        "supported",
        "supported",
    ]  # the rates factor, which takes no algebra
    assert [check.name for check in checks if check.certificate] == ["positivity"]
    assert "not proved" in str(checks[PLANE])
    with pytest.raises(KeyError, match="boundedness"):
        checks["bounded"]


def test_enrichment_refutes_stability_with_a_witness_that_cycles():
    checks = eco.global_checks(ROSENZWEIG, time_limit=1e-3)
    for name in (PLANE, "global stability"):
        assert checks[name].verdict == "refuted"
        assert np.all(eco.classify(ROSENZWEIG.with_initial(checks[name].witness))["kind"] == eco.Kind.cycle)
