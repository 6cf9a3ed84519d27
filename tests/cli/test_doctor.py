import driver_double
import pytest

from ecoexplore.cli import main


def verdicts(text):
    rows = [line.split() for line in text.splitlines()]
    return {row[0]: row[2] for row in rows if row[1:2] in (["CPU"], ["GPU"]) and row[0] != "back"}


@pytest.mark.skipif(bool(driver_double.why_unavailable()), reason=str(driver_double.why_unavailable()))
@pytest.mark.exhaustive
def test_doctor_tells_a_sound_gpu_from_a_faulty_one_and_from_none(capsys):
    # One test, so that one process compiles the model.
    with driver_double.installed():
        assert main(["doctor", "--seconds", "0"]) == 0
    text = capsys.readouterr().out
    assert verdicts(text) == {"diffrax": "ok", "llvm": "ok", "cuda": "unavailable"}
    assert "CUDA_ERROR_NO_DEVICE" in text

    with driver_double.installed(driver_double.Card()):
        assert main(["doctor", "--seconds", "0"]) == 0
    text = capsys.readouterr().out
    assert verdicts(text)["cuda"] == "ok"
    assert "compute capability 9.0" in text

    with driver_double.installed(driver_double.Card()) as driver:
        driver.failures["cuLaunchKernel"] = driver_double.ILLEGAL_ADDRESS
        assert main(["doctor", "--seconds", "0"]) == 1
    text = capsys.readouterr().out
    assert verdicts(text) == {"diffrax": "ok", "llvm": "ok", "cuda": "FAILED"}
    assert "cuLaunchKernel failed with CUDA_ERROR_ILLEGAL_ADDRESS" in text
