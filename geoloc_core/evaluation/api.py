"""`compare`: estimators head to head, on a scenario or a recording."""

import math
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor
from itertools import islice
from typing import Any

from geoloc_core.base import limits
from geoloc_core.base.arrays import Array
from geoloc_core.base.errors import InputError
from geoloc_core.base.parallel import Progress, open_executor, run_tasks
from geoloc_core.calibration.result import Calibration
from geoloc_core.evaluation.checkpoint import Checkpoint
from geoloc_core.evaluation.methods import (
    Options,
    describe,
    line_up,
    objections,
    tabulate,
    versions,
)
from geoloc_core.evaluation.recordings import compare_on_recording
from geoloc_core.evaluation.result import Comparison, Example
from geoloc_core.evaluation.trials import Trials
from geoloc_core.evaluation.truth_matching import TruthOptions
from geoloc_core.io.read_options import ReadOptions
from geoloc_core.io.tabular.sources import FilePath
from geoloc_core.io.tabular.table import TableSource
from geoloc_core.localization.api import load_calibration, read_recording
from geoloc_core.localization.running import calibration_settings, is_on
from geoloc_core.registry.discovery import registry
from geoloc_core.registry.selection import Method
from geoloc_core.simulation.scenario_files import (
    ScenarioSource,
    load_scenario,
    scenario_data,
    sweep_points,
    sweep_size,
)
from geoloc_core.simulation.simulator import Simulator, check_runs

# Progress counts in blocks of this many runs, and no task has more.
_BLOCK = 10
# Runs that are quicker than this share a task, since sending one costs some milliseconds.
_TASK_SECONDS = 0.1


def compare(
    scenario: ScenarioSource | TableSource,
    methods: Sequence[Method] | None = None,
    *,
    runs: int = 100,
    seed: int = 0,
    options: Options | None = None,
    changes: Mapping[str, Any] | None = None,
    sweep: Mapping[str, Sequence[Any]] | None = None,
    truth: TableSource | None = None,
    self_calibrate: str | bool | None = None,
    checkpoint: FilePath | None = None,
    workers: int = 1,
    scheduler: str | None = None,
    executor: Executor | None = None,
    progress: Progress | None = None,
    radius: float | None = None,
    seconds: float | None = None,
    time_shift: float | str = 0.0,
    truth_sigma: float = 0.0,
    sensors: TableSource | Array | None = None,
    speed: float | str | None = None,
    sigma: Mapping[str, float] | None = None,
    carrier: float | None = None,
    known: Mapping[str, float] | None = None,
    dims: int | None = None,
    emitter_height: float | None = None,
    columns: Mapping[str, str] | None = None,
    crs: str | None = None,
    north: str = "true",
    encoding: str | None = None,
    decimal: str | None = None,
    wind: Sequence[float] | None = None,
    side: str | None = None,
    path: str = "straight",
    declination: float | None = None,
    unit: Mapping[str, str] | None = None,
    date_order: str | None = None,
    sheet: str | None = None,
    positions: str | None = None,
    region: Sequence[float] | None = None,
    pd: float | None = None,
    count: int | None = None,
    calibration: Calibration | FilePath | None = None,
) -> Comparison:
    """Run every method on the same draws, and score them. The arguments are the command's flags.

    Args:
        scenario: A name, a file or a `Scenario`; with `truth`, a measurement table.
        methods: Names, classes or instances, `genie` and `chance`. By default, all but `chance`.
        options: Options for each method, by its name.
        changes: Values to set in the scenario, by dotted key.
        sweep: Values to try, by dotted key, besides the scenario's own sweep.
        self_calibrate: `auto` or `off`. By default it is on for a recording, and off otherwise.
        checkpoint: A file that keeps finished runs, so that the same call resumes.
        radius: This and the arguments after it go with `truth`, as for `score` and `locate`.
    """
    reading = ReadOptions.among(locals())
    scoring = TruthOptions(
        radius=radius, seconds=seconds, time_shift=time_shift, truth_sigma=truth_sigma
    )
    knowledge = {"region": region, "pd": pd, "count": count, "calibration": calibration}
    flags = reading.given() | {
        name: value for name, value in (scoring.given() | knowledge).items() if value is not None
    }
    methods = [methods] if isinstance(methods, str) else methods
    learn = truth is not None if self_calibrate is None else is_on(self_calibrate)
    if truth is not None:
        if changes or sweep:
            raise InputError("--with and --sweep change a scenario, and --truth means a recording.")
        calibration = load_calibration(calibration)
        entrants = line_up(methods, {}, options or {})
        moving = all(e is None or e.abilities.tracks for e in entrants.values())
        recording = read_recording(scenario, reading, calibration, region, pd, count, seed, moving)
        learning = calibration_settings(recording, calibration, learn)
        needs: list[object] = [*filter(None, entrants.values()), *recording.problem.measurements]
        with open_executor(workers, scheduler, executor, needs) as pool:
            flags |= {"measurements": scenario, "truth": truth, "self_calibrate": learn}
            return compare_on_recording(recording, truth, entrants, scoring, learning, pool, flags)
    if flags:
        raise InputError(
            f"--{next(iter(flags)).replace('_', '-')} describes a recording. "
            "Give --truth FILE too, or change the scenario with --with KEY=VALUE."
        )
    check_runs(runs, seed)
    chosen = load_scenario(scenario, changes)
    # Setting or sweeping a key, or any part of it, replaces the scenario's own sweep of that key.
    overridden = [f"{key}." for key in (*(changes or {}), *(sweep or {}))]
    swept = {
        key: values
        for key, values in chosen.sweep.items()
        if key in (sweep or {}) or not any(other.startswith(f"{key}.") for other in overridden)
    }
    chosen = load_scenario(
        chosen, {"sweep": swept | {k: list(v) for k, v in (sweep or {}).items()}}
    )
    total = runs * sweep_size(chosen)
    limits.enforce(total, limits.RUNS, "runs over the sweep", "Lower --runs, or sweep less.")
    scorers = list(registry().scorers.values())

    stages = []
    for point, variant in sweep_points(chosen):
        simulator = Simulator(variant, registry().measurements)
        entrants, first = line_up(methods, variant.options, options or {}), simulator.draw(seed, 0)
        skipped = objections(entrants, first.problem)
        able = {label: method for label, method in entrants.items() if label not in skipped}
        stages.append(
            (
                point,
                entrants,
                skipped,
                first,
                Trials(simulator, able, scorers, seed, {} if learn else None),
            )
        )

    settings = [
        scenario_data(chosen),
        [stage[1] for stage in stages],
        seed,
        learn,
        versions(),
        describe(scorers),
    ]
    store = Checkpoint(checkpoint, settings)
    resumed = sum(int(name.split()[1]) < runs for name in store.finished)
    notes = ["Every method ran with self-calibration."] if learn else []
    if resumed:
        notes.append(f"Resumed after {resumed} of {total} runs.")
    trials = stages[-1][-1]
    needs = [*filter(None, trials.methods.values()), *scorers, *trials.simulator.kinds]
    needs += [station.platform for station in chosen.sensors]
    with open_executor(workers, scheduler, executor, needs) as pool:
        for done in _run_remaining([stage[-1] for stage in stages], runs, store, pool):
            if progress and ((resumed + done) % _BLOCK == 0 or resumed + done == total):
                progress(math.ceil((resumed + done) / _BLOCK), math.ceil(total / _BLOCK))

    results, differences = [], []
    for number, (point, entrants, skipped, first, trials) in enumerate(stages):
        finished = [store.finished[f"{number} {run}"] for run in range(runs)]
        records = {label: [run[label] for run in finished] for label in trials.methods}
        rows, pairs = tabulate(point, entrants, skipped, first.problem, records, scorers)
        results += rows
        differences += pairs
    shown = {label: trials.attempt(e, first)[0] for label, e in trials.methods.items()}
    return Comparison(
        name=chosen.name,
        scenario=scenario_data(chosen),
        runs=runs,
        seed=seed,
        versions=versions(),
        scorers=describe(scorers),
        results=results,
        differences=differences,
        notes=notes,
        example=Example(first.problem, shown, first.positions),
    )


def _run_remaining(
    stages: Sequence[Trials], runs: int, store: Checkpoint, pool: Executor | None
) -> Iterator[int]:
    """Do the runs that the store lacks, and keep each as it ends. Yields how many are done."""
    sent: list[tuple[int, list[int]]] = []
    sizes = [1] * len(stages)

    def tasks() -> Iterator[tuple[Trials, list[int]]]:
        for stage, trials in enumerate(stages):
            waiting = (run for run in range(runs) if f"{stage} {run}" not in store.finished)
            while block := list(islice(waiting, sizes[stage])):
                sent.append((stage, block))
                yield trials, block

    done = 0
    for index, (records, seconds) in run_tasks(Trials.run, tasks(), pool):
        stage, block = sent[index]
        for run, record in zip(block, records, strict=True):
            store.add(f"{stage} {run}", record)
        if pool is not None:
            sizes[stage] = min(max(int(_TASK_SECONDS * len(block) / seconds), 1), _BLOCK)
        yield from range(done + 1, done + len(block) + 1)
        done += len(block)
