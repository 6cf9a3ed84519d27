"""`global_sensitivity`: which parameters govern an attractor or a transient over whole ranges."""

import dataclasses
from collections.abc import Iterable, Sequence

import numpy as np
import xarray as xr
from scipy import stats

from ecoexplore.attractors.forcing import check_classifiable
from ecoexplore.attractors.labels import Labels
from ecoexplore.derivatives.ranges import checked_ranges
from ecoexplore.derivatives.sample_outputs import FEWEST_SAMPLES, R0, Request, checked_r0_output, sample_outputs
from ecoexplore.derivatives.sobol_indices import is_usable, prcc, sobol
from ecoexplore.engine.settings import checked_seed, checked_settings
from ecoexplore.errors import InputTypeError, InputValueError
from ecoexplore.execution.checkpointed_tasks import CheckpointedTasks
from ecoexplore.execution.run_grid import cell_bytes, run_with_checkpoints
from ecoexplore.execution.run_options import checked_run_options
from ecoexplore.model.definition import Model, Range
from ecoexplore.model.interface import equations_of, parameter_vector
from ecoexplore.model.refusals import refuse_noise
from ecoexplore.option_values import MEASURES, TRANSIENT_MEASURES
from ecoexplore.options import BackendName, Client, Devices, Ranges, Solver, StorePath
from ecoexplore.results.datasets import Variables, attributes, text_coordinate
from ecoexplore.results.grids import GridPlan, check_memory, checked_model, grid_plan, scattered_plan
from ecoexplore.results.proportions import wilson_interval
from ecoexplore.results.recorded_backend import records_backend
from ecoexplore.results.regimes import regime_codes, regime_words
from ecoexplore.results.unfinished import marked_unfinished, not_run_words, time_limited
from ecoexplore.sweeps.simulate import TRAJECTORY_RTOL
from ecoexplore.sweeps.transients import checked_until, quantity_coordinate
from ecoexplore.theory.persistence.new_infections import InfectionRates

# This limit only catches mistakes. More samples would fill most machines' memory.
MAX_SAMPLES = 2**24
# Each parameter takes two dimensions of the Sobol sequence, one for the sample A and one for B.
MAX_PARAMETERS = stats.qmc.Sobol.MAXDIM // 2
# A store records this many runs, which with the settings identify the sample, to this many binary digits. The last
# digits of a sample on a log scale differ between processors, as between the nodes of a cluster.
RECORDED_RUNS = 64
RECORDED_BITS = 20
# The endings of the names of an estimate and of the two ends of its confidence interval.
SUFFIXES = ("", "_low", "_high")
INDICES = {
    "sobol_first": "fraction of the variance that the parameter causes alone",
    "sobol_total": "fraction of the variance in which the parameter takes part",
    "prcc": "partial rank correlation coefficient",
}


@time_limited
@records_backend
def global_sensitivity(
    model: Model,
    ranges: Ranges | None = None,
    *,
    parameters: Sequence[str] | str | None = None,
    until: float | None = None,
    infected: Sequence[str] | None = None,
    new_infections: InfectionRates | None = None,
    factor: float = 1.5,
    samples: int = 1024,
    confidence: float = 0.95,
    seed: int = 0,
    store: StorePath = None,
    client: Client = None,
    solver: Solver = None,
    backend: BackendName = None,
    rtol: float | None = None,
    effort: float = 1.0,
    max_step: float | None = None,
    devices: Devices = None,
    workers: int | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Compute Sobol indices and partial rank correlations of the attractor or of a transient.

    The parameters are sampled independently within their ranges, by a scrambled Sobol sequence in Saltelli's design.
    Each sample has one run, from the model's initial condition. The outputs are the time average, the minimum and the
    maximum of each state and observable on the attractor, and each regime gets a probability. The indices are NaN for
    an output that never varies, or that has no value in more than 5% of the runs.

    With `until`, the outputs are instead those of `transients`, such as the peak of an outbreak, its time and its final
    size. With `infected`, the basic reproduction number is one more output.

    Args:
        model: The model to study.
        ranges: The range `(low, high)` or `(low, high, "log")` of each parameter, or of a state's initial value, by
            name. The sample is uniform on that scale.
        parameters: The names to vary. By default they are those in `ranges`, or else all that are not zero.
        until: The time up to which a transient is measured, from time 0. By default the attractor is measured.
        infected: The names of the infected states, as for `reproduction_number`. R0 is then the last `quantity`, and
            is the same for every `measure`.
        new_infections: With `infected`, a function `(t, y, p)` that returns the rates of new infections. By default
            they are read off the equations, and the attribute `new_infections` lists them.
        factor: A parameter that has no range, here or in the model, varies by this factor down and up.
        samples: The size of each of the two base samples, a power of 2. There are `samples * (parameters + 2)` runs.
        confidence: The level of the confidence intervals.
        seed: The seed for the scrambling of the Sobol sequence and for the bootstrap.
        store: The path of a Zarr folder that keeps the runs as they are done, and then the result. The same call
            resumes an unfinished store. The runs' labels must fit in memory even so.
        client: A `dask.distributed.Client` whose workers compute the runs.
        solver: A diffrax solver with an error estimate, as an instance, a class or a name. The default is Dopri8.
        backend: What takes the steps: "diffrax", "llvm" or "cuda". The default is the fastest that can run the model.
        rtol: The relative error that is allowed in each step. The default is 1e-7, or 1e-9 with `until`.
        effort: A factor on each run's budget of steps. A larger one leaves fewer runs undecided.
        max_step: The longest step, in the model's unit of time. Only a pulse whose timing depends on a state needs it.
        devices: The JAX devices to use: "cpu", "gpu", a count or a list. By default a GPU helps where it is faster.
        workers: The number of threads. The default is one for each core.
        time_limit: The seconds after which to return what is finished, with a warning. By default there is no limit.
            If it passes, the estimates are those of a smaller sample. The attribute `unfinished` then says what is
            missing.
        progress: Whether to show a progress bar. By default one is shown in a terminal or a notebook.

    Returns:
        A Dataset on the dimensions `measure` ("average", "minimum" and "maximum"), `quantity` (the states and the
        observables), `parameter`, `regime` (in words, the likeliest first) and `sample` (the first `2 * samples` runs).

        - `sobol_first` (`measure`, `quantity`, `parameter`): The fraction of the output's variance that the parameter
          causes alone. `sobol_first_low` and `sobol_first_high` are the ends of its bootstrap interval.
        - `sobol_total`, `sobol_total_low`, `sobol_total_high`: The fraction that it causes alone or with others.
        - `prcc`, `prcc_low`, `prcc_high`: The partial rank correlation coefficient, with Fisher's interval.
        - `missing_fraction` (`measure`, `quantity`): The fraction of the runs in which the output has no value.
        - `probability`, `probability_low`, `probability_high` (`regime`): The fraction of the runs that end in each
          regime, with Wilson's interval.
        - `sample_parameter` (`sample`, `parameter`): The sampled values.
        - `sample_output` (`measure`, `quantity`, `sample`): The outputs at those values.
        - `sample_regime` (`sample`): The position of each run's regime along `regime`.

        With `until` there are no regimes, and `measure` holds "maximum", "time_of_maximum", "minimum",
        "time_of_minimum", "final" and "integral".

    Raises:
        InputValueError: If a name, a range or a value is wrong, the runs would not fit in memory, or the store holds
            another result.
        InputTypeError: If an argument has the wrong type.

    Examples:
        >>> import ecoexplore as eco
        >>> model = eco.load_model("rosenzweig_macarthur")
        >>> ds = eco.global_sensitivity(model, {"K": (0.6, 1), "m": (0.3, 0.4)}, samples=64)
        >>> ds.sobol_total.sel(measure="average", quantity="prey").values.round(1).tolist()
        [0.0, 1.0]
    """
    bounds = checked_ranges(checked_model(model), ranges, parameters, factor)
    refuse_noise(equations_of(model), "global_sensitivity")
    seed = checked_seed(seed)
    if until is not None:
        until = checked_until(until, model)
        rtol = TRAJECTORY_RTOL if rtol is None else rtol
    if new_infections is not None and infected is None:
        raise InputValueError("`new_infections` is for R0, so it needs `infected`, the names of the infected states.")
    settings = checked_settings(solver, rtol, effort, max_step, backend)
    options = checked_run_options(model, store, client, devices, workers, progress)
    _check_design(samples, confidence, len(bounds))
    # A run's labels are held twice, as they are gathered, and its sampled values about three times.
    run_bytes = 2 * cell_bytes(grid_plan(model, None)) + 3 * 8 * len(bounds)
    check_memory(samples * (len(bounds) + 2), run_bytes, "Lower `samples`, or vary fewer parameters.")
    if until is None:
        check_classifiable(equations_of(model), parameter_vector(model), model.initial)
    rng = np.random.default_rng(seed)
    design = _saltelli_design(list(bounds.values()), int(samples), rng)
    sampled = dict(zip(bounds, design.reshape(-1, len(bounds)).T))
    initial = {name: sampled.pop(name) for name in model.states if name in sampled}
    plan = scattered_plan(model, sampled, initial)
    record = settings.record() | {"ranges": bounds, "samples": samples, "confidence": confidence, "seed": seed}

    if until is not None:
        record["until"] = until
    r0 = None if infected is None else checked_r0_output(plan, infected, new_infections)
    about: dict[str, object] = {"until": until} if until is not None else {}
    if r0 is not None:
        record |= {"infected": [model.states[position] for position in r0.positions], "new_infections": r0.formulas}
        about["new_infections"] = r0.formulas

    def compute(checkpointed: CheckpointedTasks) -> xr.Dataset:
        outputs = sample_outputs(plan, samples, Request(settings, until, r0), checkpointed)
        used = outputs.samples
        variables = _index_variables(design[:, :used], outputs.values, r0 is not None, confidence, rng)
        names: dict[str, Iterable[str]] = {
            "measure": MEASURES if until is None else TRANSIENT_MEASURES,
            "parameter": bounds,
        }
        if outputs.labels is not None:
            # Only the samples A and B are independent. The other runs repeat their values.
            names["regime"], probabilities = _regime_variables(model, outputs.labels[: 2 * used], confidence)
            variables |= probabilities
        coords = {dim: text_coordinate(dim, words) for dim, words in names.items()}
        coords["quantity"] = quantity_coordinate(model, [] if r0 is None else [R0])
        result = xr.Dataset(variables, coords, attributes(model, "global_sensitivity", record) | about)
        if used == samples:
            return result
        basis = f"the estimates are those of the first {used:,}" if used else "there are no estimates"
        return marked_unfinished(result, f"{not_run_words(samples - used, samples, 'samples')}, so {basis}")

    return run_with_checkpoints(plan, "global_sensitivity", record, compute, options, _recorded_runs(plan))


def _recorded_runs(plan: GridPlan) -> GridPlan:
    """Return the first runs of a sample, rounded so that they are the same on every processor."""
    first = plan.at_runs(np.arange(min(plan.size, RECORDED_RUNS)))
    rounded = {}
    for name, values in first.values.items():
        mantissa, exponent = np.frexp(values)
        rounded[name] = np.ldexp(np.round(mantissa * 2**RECORDED_BITS), exponent - RECORDED_BITS)
    return dataclasses.replace(first, values=rounded)


def _check_design(samples: int, confidence: float, parameters: int) -> None:
    if isinstance(samples, bool) or not isinstance(samples, int | np.integer):
        raise InputTypeError(f"`samples` must be a whole number, not {samples!r:.60}.")
    if not FEWEST_SAMPLES <= samples <= MAX_SAMPLES or int(samples).bit_count() != 1:
        raise InputValueError(
            f"`samples` must be a power of 2 from {FEWEST_SAMPLES} to {MAX_SAMPLES:,}, such as 1024, not {samples}. "
            "Only such numbers of Sobol points are evenly spread."
        )
    if not isinstance(confidence, float | np.floating) or not 0 < confidence < 1:
        raise InputValueError(f"`confidence` must lie between 0 and 1, such as 0.95, not {confidence!r:.60}.")
    if parameters > MAX_PARAMETERS:
        raise InputValueError(
            f"The Sobol sequence allows up to {MAX_PARAMETERS:,} parameters, not {parameters:,}. Name fewer."
        )


def _saltelli_design(bounds: list[Range], samples: int, rng: np.random.Generator) -> np.ndarray:
    """Return two samples A and B, and then A with each parameter in turn taken from B.

    The shape is (2 + parameters, samples, parameters).
    """
    count = len(bounds)
    quantiles = stats.qmc.Sobol(2 * count, rng=rng).random(samples).reshape(samples, 2, count)
    values = np.empty_like(quantiles)
    for column, (low, high, scale) in enumerate(bounds):
        distribution = stats.loguniform(low, high) if scale == "log" else stats.uniform(low, high - low)
        values[..., column] = distribution.ppf(quantiles[..., column])
    a, b = values.swapaxes(0, 1)
    mixtures = np.where(np.eye(count, dtype=bool)[:, None], b, a)
    return np.concatenate([[a, b], mixtures])


def _index_variables(
    design: np.ndarray, outputs: np.ndarray, ends_with_r0: bool, confidence: float, rng: np.random.Generator
) -> Variables:
    """Return the indices of the outputs (measures, quantities, runs), and the base samples with their outputs."""
    _, samples, parameters = design.shape
    inputs = design[:2].reshape(-1, parameters)
    outputs[~np.isfinite(outputs)] = np.nan
    indices = np.full((*outputs.shape[:2], len(INDICES), len(SUFFIXES), parameters), np.nan)
    for at in np.ndindex(outputs.shape[:2]):
        if ends_with_r0 and at[0] and at[1] == outputs.shape[1] - 1:
            indices[at] = indices[0, -1]
        elif samples and is_usable(outputs[at]):
            first_order, total = sobol(outputs[at].reshape(-1, samples), confidence, rng)
            indices[at] = [first_order, total, prcc(inputs, outputs[at][: len(inputs)], confidence)]
    missing_fraction = np.isnan(outputs).sum(axis=2) / outputs.shape[2]
    dims = ("measure", "quantity")
    variables = {}
    for index, (name, meaning) in enumerate(INDICES.items()):
        for end, suffix in enumerate(SUFFIXES):
            variables[name + suffix] = xr.Variable(
                (*dims, "parameter"), indices[:, :, index, end], {"long_name": meaning}
            )
    return variables | {
        "missing_fraction": xr.Variable(dims, missing_fraction, {"long_name": "runs with no value"}),
        "sample_parameter": xr.Variable(("sample", "parameter"), inputs, {"long_name": "sampled value"}),
        "sample_output": xr.Variable((*dims, "sample"), outputs[..., : len(inputs)], {"long_name": "value"}),
    }


def _regime_variables(model: Model, labels: Labels, confidence: float) -> tuple[list[str], Variables]:
    """Return the names of the regimes that occur, the likeliest first, and their probabilities."""
    codes, table = regime_codes(labels.kind[:, None], labels.survives[:, None])
    counts = np.bincount(codes)
    order = np.argsort(-counts, kind="stable")
    seen = order[counts[order] > 0]
    estimates = (counts[seen] / len(codes), *wilson_interval(counts[seen], len(codes), confidence))
    variables = {
        f"probability{suffix}": xr.Variable("regime", values, {"long_name": "probability"})
        for suffix, values in zip(SUFFIXES, estimates)
    }
    position = np.argsort(order)[codes].astype(np.int32)
    variables["sample_regime"] = xr.Variable("sample", position, {"long_name": "position along `regime`"})
    return [regime_words(table[code], model.states) for code in seen], variables
