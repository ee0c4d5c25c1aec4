"""From a process log to a controller, against MPC on the true model and a textbook controller.

Usage: python experiments/commissioning.py [--sections named random poor] [OPTION ...]

named   Eleven plants from the literature.
random  Plants drawn at random. Seeds from 2000 on are for measuring: choose defaults on others.
poor    The named plants with a tenth of the log, or with an input that hardly moved.

`ratio` and `baseline` are costs on the true plant, over the oracle's. `left` is the RMS error over
the trial's last tenth, as a share of the setpoint's step. `radius` is the loop's spectral radius on
the true (linearised) plant. The claims are checked on the cases that were run.
"""

import argparse
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np
from common import Claims, timed
from processes.baseline import Baseline
from processes.case import Case, Log, Trial
from processes.family import random_case
from processes.named import CASES
from processes.oracle import oracle_trial
from processes.plant_tests import with_weak_input

import djmpc

MEDIAN_RATIO = 1.08
WORST_RATIO = 1.4
MOST_LEFT = 0.1


class Job(NamedTuple):
    """A case, and the log that the design is given. The case's own log weights the cost."""

    label: str
    case: Case
    log: Log


@dataclass(frozen=True)
class Outcome:
    """What came of a job. Without a controller, its ratio, error and radius are infinite."""

    label: str
    approved: bool
    verdict: str
    seconds: float
    baseline: float | None
    ratio: float = np.inf
    left: float = np.inf
    radius: float = np.inf

    @property
    def stable(self) -> bool:
        return self.radius < 1 + 1e-6

    def __str__(self) -> str:
        baseline = "-" if self.baseline is None else f"{self.baseline:#.3g}"
        line = f"{self.label:22} ratio {self.ratio:#8.3g}  baseline {baseline:>8}"
        line += f"  design {self.seconds:5.1f} s"
        if self.radius != np.inf:
            line += f"  left {self.left:6.1%}  radius {self.radius:.4f}"
            line += " stable" if self.stable else " UNSTABLE"
        if not self.approved:
            line += f"  refused: {' '.join(self.verdict.split())[:120]}"
        return line


def named_jobs(options: argparse.Namespace) -> Iterator[Job]:
    for seed in options.seeds:
        for name in options.cases:
            case = replace(CASES[name], seed=seed)
            yield Job(f"{name} {seed}", case, case.log)


def random_jobs(options: argparse.Namespace) -> Iterator[Job]:
    for seed in range(options.first, options.first + options.count):
        case = random_case(seed)
        yield Job(f"random {seed} ({len(case.plant.y0)}x{len(case.plant.u0)})", case, case.log)


def poor_jobs(options: argparse.Namespace) -> Iterator[Job]:
    for label, case, log in named_jobs(options):
        tenth = case.samples // 10
        yield Job(f"{label} short", case, Log(log.u[:tenth], log.y[:tenth]))
        if len(case.plant.u0) > 1:
            weak = replace(case, test=with_weak_input(case.test, 0.01))
            yield Job(f"{label} weak", case, weak.log)


def trial_from_rest(case: Case, controller: djmpc.MPC) -> Trial:
    """Run the trial, with a first window of noisy readings at the operating point."""
    rest = np.ones((controller.sizes.lag, 1))
    readings = case.measure(rest * case.plant.y0, np.random.default_rng(case.seed))
    past = djmpc.Trajectory(rest * case.plant.u0, readings)
    return case.trial(djmpc.RealTime(controller, past, djmpc.Reference(y=case.setpoint)))


def commission(job: Job, with_baseline: bool) -> Outcome:
    """Design a controller from the log, and judge it on the true plant."""
    label, case, log = job
    plant = case.plant
    data = djmpc.Trajectory(log.u, log.y, dt=plant.dt)
    lower, upper = case.bounds
    seconds, design = timed(
        lambda: djmpc.design_controller(
            data, setpoint=case.setpoint, input_min=lower, input_max=upper
        )
    )
    best = oracle_trial(case).cost
    outcome = Outcome(
        label=label,
        approved=bool(design.ok),
        verdict=design.verdict,
        seconds=seconds,
        baseline=case.trial(Baseline(case, log)).cost / best if with_baseline else None,
    )
    if design.controller is None:
        return outcome
    trial = trial_from_rest(case, design.controller)
    true_plant = djmpc.plants.LinearPlant(plant.A, plant.B[:, :-1], plant.C)
    radius = float(djmpc.closed_loop(design.controller, true_plant).spectral_radius)
    return replace(outcome, ratio=trial.cost / best, left=trial.left, radius=radius)


def run(jobs: Iterable[Job], with_baseline: bool) -> list[Outcome]:
    """Print a line a job, as it ends."""
    outcomes = []
    for job in jobs:
        outcomes.append(commission(job, with_baseline))
        print(outcomes[-1], flush=True)
        jax.clear_caches()  # Every design compiles for other sizes.
    return outcomes


def summarise(section: str, outcomes: list[Outcome]) -> None:
    """Print the approved controllers' ratios, the baseline's on every log, and the time taken."""
    ratios = {
        "approved": [outcome.ratio for outcome in outcomes if outcome.approved],
        "baseline": [outcome.baseline for outcome in outcomes if outcome.baseline is not None],
    }
    for name, values in ratios.items():
        if values:
            print(
                f"{section}, {name}: median {np.median(values):.3f}, worst {np.max(values):#.3g} "
                f"on {len(values)} of {len(outcomes)} logs"
            )
    seconds = [outcome.seconds for outcome in outcomes]
    print(f"{section}, design: median {np.median(seconds):.1f} s, longest {max(seconds):.1f} s")
    print(flush=True)


def check_none(claims: Claims, what: str, labels: list[str]) -> None:
    """Claim that there are no such cases, and name those that there are."""
    claims.check(not labels, f"{what}: {', '.join(labels) or 'none'}")


def check_good_logs(section: str, outcomes: list[Outcome], claims: Claims) -> None:
    """A good log must give a stable controller that is close to the oracle."""
    refused = [outcome.label for outcome in outcomes if not outcome.approved]
    costly = [outcome.label for outcome in outcomes if not outcome.ratio <= WORST_RATIO]
    unstable = [outcome.label for outcome in outcomes if not outcome.stable]
    median = np.median([outcome.ratio for outcome in outcomes])
    check_none(claims, f"{section}: refused", refused)
    claims.check(
        median <= MEDIAN_RATIO, f"{section}: median ratio {median:.3f}, at most {MEDIAN_RATIO}"
    )
    check_none(claims, f"{section}: ratio over {WORST_RATIO}", costly)
    check_none(claims, f"{section}: without a stable loop", unstable)


def check_poor_logs(section: str, outcomes: list[Outcome], claims: Claims) -> None:
    """A poor log may be refused, but an approved controller must work."""
    approved = [outcome for outcome in outcomes if outcome.approved]
    unstable = [outcome.label for outcome in approved if not outcome.stable]
    off = [outcome.label for outcome in approved if not outcome.left <= MOST_LEFT]
    check_none(claims, f"{section}: of {len(approved)} approved, unstable", unstable)
    check_none(claims, f"{section}: of those, over {MOST_LEFT:.0%} off the setpoint", off)


SECTIONS = {
    "named": (named_jobs, check_good_logs),
    "random": (random_jobs, check_good_logs),
    "poor": (poor_jobs, check_poor_logs),
}


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--sections", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    parser.add_argument(
        "--cases",
        nargs="+",
        choices=CASES,
        default=list(CASES),
        metavar="CASE",
        help=f"for named and poor: {', '.join(CASES)}",
    )
    parser.add_argument(
        "--seeds", nargs="+", type=int, default=[0, 1, 2], help="for named and poor (0 1 2)"
    )
    parser.add_argument("--first", type=int, default=2000, help="the first random seed (2000)")
    parser.add_argument("--count", type=int, default=30, help="of random plants (30)")
    parser.add_argument("--no-baseline", action="store_true", help="skip the textbook controller")
    options = parser.parse_args()
    if options.count < 1:
        parser.error("--count must be at least 1.")
    return options


def main() -> None:
    options = parse_options()
    claims = Claims()
    for section in options.sections:
        jobs, check = SECTIONS[section]
        outcomes = run(jobs(options), with_baseline=not options.no_baseline)
        summarise(section, outcomes)
        check(section, outcomes, claims)
    claims.finish()


if __name__ == "__main__":
    main()
