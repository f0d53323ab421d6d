"""Look for faults in the intervals of a generated incomplete model, with nothing but ``fit.test``."""

import numpy as np

from tests.generated.report import TOLERANCE, Report
from tests.generated.transport_models import REACH, generate

DRAWS = 19


class Job:
    def __init__(self, case, seed, draws):
        self.case, self.fit = case, case.model.fit(draws=draws, seed=seed, progress=False)
        self.result = self.fit.project()
        self.ends, self.marked = self.result.conf_int().to_numpy(), self.result.searches_disagree.to_numpy()
        self.low, self.high = np.array(list(case.model.parameters.values())).T
        found = [list(end.values()) for pair in self.result.witnesses.values() for end in pair]
        self.witnesses = np.reshape(found, (-1, len(self.low)))

    def accepts(self, theta):
        return (self.low <= theta).all() and (theta <= self.high).all() and not self.fit.test(theta).reject


def examine(seed, draws=DRAWS, tests=40, twin=True):
    """Run the job on a disguised model and, with ``twin``, on the plain one. Then try to beat each end."""
    plain, disguised = generate(seed)
    job, other = Job(disguised, seed, draws), Job(plain, seed, draws) if twin else None
    report = Report(disguised.label, job.witnesses.shape[0], int(job.marked.sum()))
    report.others["thetas tested"] = job.result.counts["thetas tested"]
    hints = np.vstack([plain.truth, *(other.witnesses if other else ())])
    report.short = _short_ends(job, hints, tests, np.random.default_rng([seed, 2]))
    if other and disguised.label.endswith(("units", "origins")):  # the other disguises change the ranges
        report.moved = _moved_ends(job, other)
    return report


def _short_ends(job, hints, tests, rng):
    """Scatter points in plain coordinates, and then climb toward each end from the best of those accepted."""
    case, size = job.case, len(job.low)
    faults = [f"the witness {theta} is rejected" for theta in job.witnesses if not job.accepts(theta)]
    known = case.plain(job.witnesses)
    near = np.clip(np.vstack([known, hints]), -REACH, REACH)
    middle, reach = near.mean(axis=0), np.ptp(near, axis=0) + 0.1
    scattered = [
        *hints,
        *(middle + 0.97 * (hints - middle)),
        *(middle + reach * rng.uniform(-0.7, 0.7, (2 * tests, size))),
        *(middle + rng.normal(size=(tests, size)) * 10 ** rng.uniform(0, 4, (tests, 1))),
    ]
    accepted = np.array([*known, *(point for point in scattered if job.accepts(case.theta(point)))])
    if job.result.empty:
        return [f"the set is empty, but the test accepts {accepted[0]}"] if len(accepted) else []
    for target, side in np.argwhere(~job.marked):
        sign, (low, high) = 2 * side - 1, job.ends[target]
        beyond = _climb(job, accepted, target, sign, tests, rng) - sign * job.ends[target, side]
        if beyond > TOLERANCE * (high - low):
            faults.append(
                f"{('lower', 'upper')[side]} end of b{target} is short by {beyond / (high - low):.1%}"
            )
    return faults


def _climb(job, accepted, target, sign, tests, rng):
    """Random steps of every length, shaped like the accepted points. Only those that gain are put to the test."""

    def value(plain):
        return sign * job.case.theta(plain)[..., target]

    point = accepted[np.argmax(value(accepted))]
    for _ in range(tests):
        a, b = accepted[rng.integers(len(accepted), size=2)]
        step = (a - b + 0.3 * np.abs(a - b).max() * rng.normal(size=len(a))) * 10 ** rng.uniform(-2, -0.3)
        trial = max(point + step, point - step, key=value)
        point = trial if job.accepts(job.case.theta(trial)) else point
    return value(point)


def _moved_ends(job, plain):
    """Units and origins change no interval."""
    if job.result.empty or plain.result.empty:
        return ["only one of the two sets is empty"] * (job.result.empty != plain.result.empty)
    change = np.abs(job.case.plain(job.ends.T).T - plain.ends) / np.ptp(plain.ends, axis=1, keepdims=True)
    moved = np.argwhere((change > TOLERANCE) & ~job.marked & ~plain.marked)
    return [f"an end of b{at} moves by {change[at, side]:.1%}" for at, side in moved]
