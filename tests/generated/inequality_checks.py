"""Look for faults in the intervals of a generated model, with nothing but ``fit.test``."""

import warnings

import numpy as np

import optmi
from tests.generated.inequality_models import REACH, generate
from tests.generated.report import TOLERANCE, Report

DRAWS = 200


class Job:
    def __init__(self, case, seed, method):
        self.case, self.method, self.fit = (
            case,
            method,
            case.model.fit(draws=DRAWS, seed=seed, progress=False),
        )
        self.index = self.fit.misspecification() if method == "spur2" else None
        self.result = self.fit.project(method=method)
        self.ends, self.marked = self.result.conf_int().to_numpy(), self.result.searches_disagree.to_numpy()
        self.outer, self.beyond = self.result.outer.to_numpy(), []
        self.low, self.high = np.array(list(case.model.parameters.values())).T
        self.witnesses = np.array(
            [list(end.values()) for pair in self.result.witnesses.values() for end in pair]
        )

    def accepts(self, theta):
        """Also notes any accepted theta that lies beyond the outer bounds."""
        inside = (self.low <= theta).all() and (theta <= self.high).all()
        accepted = inside and not self.fit.test(theta, method=self.method).reject
        if accepted and not ((self.outer[:, 0] <= theta) & (theta <= self.outer[:, 1])).all():
            self.beyond.append(f"the test accepts {theta}, beyond the outer bounds")
        return accepted


def examine(seed, method="spur2", tests=60, twin=True):
    """Run the job on a disguised model and, with ``twin``, on the plain one. Then try to beat each end."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", optmi.OptmiWarning)
        plain, disguised = generate(seed)
        job, other = Job(disguised, seed, method), Job(plain, seed, method) if twin else None
        hints = other.witnesses if other and not other.result.empty else np.empty((0, len(job.low)))
        report = Report(disguised.label, 0 if job.result.empty else job.ends.size, int(job.marked.sum()))
        report.others["ends on a range"] = int(job.result.on_boundary.to_numpy().sum())
        report.others["models with unsolved draws"] = int(
            "draws with an unfinished search" in job.result.counts
        )
        report.others["ends proved"] = 0 if job.result.empty else int(job.result.proved.to_numpy().sum())
        report.short = short_ends(job, hints, tests, np.random.default_rng([seed, 2])) + job.beyond[:1]
        report.moved = _moved_ends(job, other) if other and disguised.label.endswith("units") else []
    return report


def short_ends(job, hints, tests, rng):
    """Scatter points in plain coordinates, and then climb toward each end from the best of those accepted."""
    case, size = job.case, len(job.low)
    known = case.plain(job.witnesses.reshape(-1, size))
    rejected = [f"the witness {theta} is rejected" for theta in job.witnesses if not job.accepts(theta)]
    near = np.clip(np.vstack([known, hints, np.zeros(size)]), -REACH, REACH)
    middle, reach = near.mean(axis=0), np.ptp(near, axis=0) + 0.1
    scattered = [
        *hints,
        *(middle + 0.97 * (hints - middle)),
        *rng.uniform(-REACH, REACH, (tests, size)),
        *(middle + reach * rng.uniform(-0.8, 0.8, (2 * tests, size))),
        *(middle + rng.normal(size=(tests, size)) * 10 ** rng.uniform(0, 4, (tests, 1))),
    ]
    accepted = np.array([*known, *(point for point in scattered if job.accepts(case.theta(point)))])
    if job.result.empty:
        return [f"the set is empty, but the test accepts {accepted[0]}"] if len(accepted) else []
    faults = []
    for target, side in np.argwhere(~job.marked):
        sign, (low, high) = 2 * side - 1, job.ends[target]
        best = max(
            _climb(job, accepted, target, sign, start, tests, rng)
            for start in (0, rng.integers(len(accepted)))
        )
        beyond = (best - sign * job.ends[target, side]) / (high - low)
        if beyond > TOLERANCE:
            faults.append(f"{('lower', 'upper')[side]} end of b{target} is short by {beyond:.1%}")
    return rejected + faults


def _climb(job, accepted, target, sign, rank, tests, rng):
    """Random steps of every length, shaped like the accepted points. Only those that gain are put to the test."""

    def value(plain):
        return sign * job.case.theta(plain)[..., target]

    point = accepted[np.argsort(-value(accepted), kind="stable")[rank]]
    for _ in range(tests):
        a, b = accepted[rng.integers(len(accepted), size=2)]
        step = (a - b + 0.3 * np.abs(a - b).max() * rng.normal(size=len(a))) * 10 ** rng.uniform(-2.5, 0)
        trial = max(point + step, point - step, key=value)
        point = trial if job.accepts(job.case.theta(trial)) else point
    return value(point)


def _moved_ends(job, plain):
    """Units and origins change neither the index nor an interval."""
    faults = []
    if job.index and abs(job.index.estimate - plain.index.estimate) > 1e-3:
        marked = job.index.searches_disagree or plain.index.searches_disagree
        faults += [] if marked else [f"the index is {job.index.estimate}, not {plain.index.estimate}"]
    if job.result.empty or plain.result.empty:
        return faults + ["only one of the two sets is empty"] * (job.result.empty != plain.result.empty)
    ends = np.sort(job.case.plain(job.ends.T).T, axis=1)
    change = np.abs(ends - plain.ends).max(axis=1) / np.ptp(plain.ends, axis=1)
    marked = job.marked.any(axis=1) | plain.marked.any(axis=1)
    return faults + [
        f"b{at} moves by {change[at]:.1%}" for at in np.flatnonzero((change > TOLERANCE) & ~marked)
    ]
