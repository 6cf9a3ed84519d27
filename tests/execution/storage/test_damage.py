"""A damaged store is named by the commands, and is repaired to the result that it held."""

import shutil
import tarfile
import warnings

import numpy as np
import pytest
import xarray as xr
from execution.storage.format_1.make import GRID, HERE, MODEL
from sweeps.systems import COMPETITION

import ecoexplore as eco
from ecoexplore.cli import main
from ecoexplore.execution import run_grid
from ecoexplore.execution.storage import journal
from ecoexplore.sweeps import labelling

# No cell is near a = 1 or b = 1, where runs settle slowly.
SQUARE = dict.fromkeys("ab", np.r_[np.linspace(0.3, 0.6, 6), np.linspace(1.5, 2, 6)])
CALLS = {
    "plain": lambda **store: eco.sweep(COMPETITION, SQUARE, **store),
    "starts": lambda **store: eco.sweep(COMPETITION, SQUARE, starts=4, **store),
    "refine": lambda **store: eco.sweep(COMPETITION, SQUARE, refine=True, **store),
    "classify": lambda **store: eco.classify(COMPETITION, {"a": np.linspace(0.3, 0.6, 100)}, **store),
    "sensitivity": lambda **store: eco.sensitivity(MODEL, {"K": [0.9, 1.0]}, **store),
}


def delete(path):
    shutil.rmtree(path) if path.is_dir() else path.unlink()


def cut(path):
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])


def empty(path):
    path.write_bytes(b"")


def alter(path):
    content = bytearray(path.read_bytes())
    content[-2] ^= 1
    path.write_bytes(content)


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(run_grid, "FEWEST_RUNS", 40)


@pytest.fixture(scope="module")
def originals():
    return {}


@pytest.fixture
def copy_of(originals, tmp_path_factory, tmp_path):
    """Gives a copy of the finished store of one of the calls, and what it holds."""

    def copy(call):
        if call not in originals:
            folder = tmp_path_factory.mktemp(call)
            originals[call] = folder, CALLS[call](store=folder).load()
        folder, result = originals[call]
        return shutil.copytree(folder, tmp_path / "run.zarr"), result

    return copy


@pytest.fixture
def labelled(monkeypatch):
    """The number of runs in each call of the classifier."""
    counts = []
    label_runs = labelling.label_runs
    monkeypatch.setattr(labelling, "label_runs", lambda *given: counts.append(len(given[1])) or label_runs(*given))
    return counts


def interrupt_after(monkeypatch, last_step):
    commit = journal.Journal.commit

    def interrupted(self, step, files):
        commit(self, step, files)
        if step == last_step:
            raise KeyboardInterrupt

    monkeypatch.setattr(journal.Journal, "commit", interrupted)


@pytest.mark.parametrize(
    ("call", "path", "harm", "cells"),
    [
        ("plain", "survives/c/1/0/0", delete, 36),
        ("plain", "average/c/0/1/0", cut, 36),
        ("plain", "kind/c/1/1", alter, 36),
        ("plain", "regime/c/0/0", alter, 0),
        ("plain", "a/c/0", delete, 0),
        ("plain", "state/c/0", cut, 0),
        ("plain", "kind/zarr.json", delete, 0),
        ("plain", "zarr.json", empty, 0),
        ("plain", "ledger/done/chunk-2", empty, 36),
        ("plain", "ledger/done/chunk-1", delete, 36),
        ("plain", "ledger/done/metadata", alter, 0),
        ("starts", "kind/c/1/1/1", delete, None),
        ("starts", "ledger/done/neighbours-0", cut, None),
        ("refine", "computed/c/0/0", alter, None),
        ("classify", "a/c/0", alter, 0),
        ("classify", "status/c/1", delete, 34),
        ("sensitivity", "d_average/c/0/0/0", cut, None),
    ],
)
def test_damage_is_named_and_only_its_cells_are_computed_again(call, path, harm, cells, copy_of, labelled, capsys):
    store, expected = copy_of(call)
    harm(store / path)
    assert main(["info", str(store)]) == 2
    assert path in capsys.readouterr().err
    labelled.clear()
    with pytest.warns(UserWarning, match=path):
        xr.testing.assert_identical(CALLS[call](store=store).load(), expected)
    assert cells is None or sum(labelled) == cells
    assert main(["info", str(store)]) == 0


def test_plot_refuses_a_slice_with_damage_and_draws_one_without(copy_of, tmp_path, capsys):
    store, _ = copy_of("plain")
    delete(store / "survives/c/1/0/0")
    command = ["plot", str(store), "-o", str(tmp_path / "map.png")]
    assert main(command) == main([*command, "--at", "a=2"]) == 2
    assert capsys.readouterr().err.count("survives/c/1/0/0 is missing") == 2
    assert not (tmp_path / "map.png").exists()
    assert main([*command, "--at", "a=0.3"]) == 0


def test_damage_in_an_unfinished_store_is_repaired(copy_of, tmp_path, monkeypatch):
    _, expected = copy_of("plain")
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        interrupt_after(patch, "chunk-1")
        CALLS["plain"](store=tmp_path / "half.zarr", workers=1)
    assert main(["info", str(tmp_path / "half.zarr")]) == 0
    alter(tmp_path / "half.zarr/average/c/0/0/0")
    with pytest.warns(UserWarning, match="average/c/0/0/0 is altered"):
        xr.testing.assert_identical(CALLS["plain"](store=tmp_path / "half.zarr").load(), expected)


def test_files_that_a_writer_is_moving_into_place_are_not_damage(tmp_path, monkeypatch):
    replace = journal.os.replace
    codes = []

    def look_meanwhile(source, target):
        replace(source, target)
        if "attractor_id/c/0/0/0" in str(target):
            codes.append(main(["info", str(tmp_path)]))

    monkeypatch.setattr(journal.os, "replace", look_meanwhile)
    CALLS["starts"](store=tmp_path)
    assert codes == [0, 0]


def test_repair_of_one_block_keeps_the_identities_of_the_others(tmp_path, monkeypatch):
    monkeypatch.setattr(run_grid, "BLOCK_CELLS", 40)
    expected = eco.sweep(COMPETITION, SQUARE, starts=4, store=tmp_path).load()
    assert (tmp_path / "ledger/done/identities-3").exists()
    delete(tmp_path / "kind/c/0/1/0")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            interrupt_after(patch, "identities-1")
            eco.sweep(COMPETITION, SQUARE, starts=4, store=tmp_path)
    repaired = eco.sweep(COMPETITION, SQUARE, starts=4, store=tmp_path).load()
    for name in ("kind", "survives", "attractor_id", "basin_fraction", "regime"):
        xr.testing.assert_identical(repaired[name], expected[name])


@pytest.mark.parametrize("harm", [delete, lambda path: path.write_text(path.read_text().replace("  6", "  4"))])
def test_store_without_its_true_record_is_refused(copy_of, harm):
    store, _ = copy_of("plain")
    harm(store / "ledger/record.json")
    with pytest.raises(eco.InputValueError, match=r"damaged: ledger/record\.json"):
        CALLS["plain"](store=store)


@pytest.fixture
def released(tmp_path):
    """A store that release 0.1 wrote."""
    with tarfile.open(HERE / "sweep.zarr.tar.gz") as archive:
        archive.extractall(tmp_path / "sweep.zarr", filter="data")
    return tmp_path / "sweep.zarr"


@pytest.mark.parametrize(
    ("path", "harm"),
    [
        ("survives/c/0/0/0", delete),
        ("average/c/0/0/0", cut),
        ("regime/c/0/0", delete),
        ("K/c/0", delete),
        ("state/c/0", cut),
        ("status", delete),
        ("zarr.json", cut),
        ("ledger/zarr.json", empty),
    ],
)
def test_damage_in_a_store_without_checksums_is_named_and_repaired(released, path, harm, capsys):
    expected = xr.open_zarr(released).load()
    harm(released / path)
    assert main(["info", str(released)]) == 2
    assert path.partition("/")[0] in capsys.readouterr().err
    with pytest.warns(UserWarning, match="damaged"):
        repaired = eco.sweep(MODEL, GRID, store=released).load()
    xr.testing.assert_equal(
        repaired[["kind", "status", "survives", "regime"]], expected[["kind", "status", "survives", "regime"]]
    )
    xr.testing.assert_allclose(repaired.average, expected.average)
    alter(released / "average/c/0/0/0")
    assert main(["info", str(released)]) == 2, "it has checksums now"


@pytest.fixture
def add_a_variable(monkeypatch):
    """Makes the labels gain a variable, as in a later release."""
    label_variables = labelling.label_variables

    def with_another(*given):
        variables = label_variables(*given)
        return variables | {"doubled": 2 * variables["average"]}

    return lambda: monkeypatch.setattr(labelling, "label_variables", with_another)


def test_unfinished_store_gains_a_new_variable_and_keeps_its_cells(tmp_path, monkeypatch, add_a_variable, labelled):
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        interrupt_after(patch, "chunk-1")
        CALLS["plain"](store=tmp_path, workers=1)
    add_a_variable()
    labelled.clear()
    with pytest.warns(UserWarning, match="did not compute doubled"):
        result = CALLS["plain"](store=tmp_path).load()
    assert sum(labelled) == 72
    assert np.isnan(result.doubled[:6]).all() and np.isfinite(result.average).all()
    np.testing.assert_array_equal(result.doubled[6:], 2 * result.average[6:])
    assert main(["info", str(tmp_path)]) == 0


def test_store_of_the_first_release_needs_no_new_variable(released, add_a_variable, labelled):
    expected = xr.open_zarr(released).load()
    add_a_variable()
    xr.testing.assert_identical(eco.sweep(MODEL, GRID, store=released).load(), expected)
    for step in ("finished", "regime-0"):
        delete(released / "ledger/done" / step)
    with pytest.warns(UserWarning, match="did not compute doubled"):
        finished = eco.sweep(MODEL, GRID, store=released).drop_vars("doubled").load()
    # A store that is finished now lists today's statuses, which follow those of the release.
    assert finished.status.flag_meanings.startswith(expected.status.flag_meanings)
    expected.status.attrs.update(
        flag_values=[status.value for status in eco.Status],
        flag_meanings=" ".join(status.name for status in eco.Status),
    )
    xr.testing.assert_identical(finished, expected)
    assert not labelled
