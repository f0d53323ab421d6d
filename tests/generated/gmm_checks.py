"""Run the default GMM job on a generated model, and judge it against SciPy's least squares from the truth."""

import contextlib
import warnings
from dataclasses import dataclass, field

import numpy as np
from scipy import optimize

import optmi
from tests.generated.gmm_models import KINKED

AGREEMENT = 0.01  # in standard errors for estimates, and in widths for the ends of intervals
FAR = 30  # tidy parameters are near 1, so a search that ends beyond this has run off
CHECKED_DRAWS = 5


@dataclass
class Verdict:
    """What became of one model.

    Attributes:
        outcomes: For each version, "answered", or "refused" and the cause.
        marked: Whether a note says that draws were singular, on a bound, without a minimum, or have kinks.
        moved: Whether intervals then differ between the versions, as the rules for such draws and kinks allow.
    """

    outcomes: list = field(default_factory=list)
    faults: list = field(default_factory=list)
    marked: bool = False
    moved: bool = False


class Reference:
    """Two-step GMM by its definition, in tidy coordinates, with each unit counted ``counts`` times."""

    def __init__(self, case, counts=None):
        self.case, rows = case, len(next(iter(case.tidy.data.values())))
        codes = np.arange(rows) if case.clusters is None else np.unique(case.clusters, return_inverse=True)[1]
        self.member = np.eye(codes.max() + 1)[codes].T
        self.counts = np.ones(len(self.member)) if counts is None else counts
        self.shares = self.counts @ self.member / (self.counts @ self.member).sum()

    def rows(self, point):
        return np.column_stack(self.case.tidy.moments(self.case.tidy.data, list(point)))

    def first_root(self):
        if self.case.kind != "formula":
            return np.eye(self.rows(self.case.truth).shape[1])
        z = np.column_stack([each for name, each in self.case.tidy.data.items() if name.startswith("z")])
        return np.linalg.inv(np.linalg.cholesky(z.T * self.shares @ z))

    def root(self, point):
        rows = self.rows(point)
        centred = self.member @ (rows - self.shares @ rows)
        if np.linalg.matrix_rank(centred[self.counts > 0], rtol=1e-7) < rows.shape[1]:
            raise np.linalg.LinAlgError("the efficient weight is not defined")
        return np.linalg.inv(np.linalg.cholesky(centred.T * self.counts @ centred / len(rows)))

    def minimum(self, root, start):
        lower = [each[0] if isinstance(each, tuple) else -np.inf for each in self.case.tidy.declared]
        tight = {"xtol": 1e-13, "ftol": 1e-13, "gtol": 1e-13, "max_nfev": 300}
        return optimize.least_squares(
            lambda point: root @ (self.shares @ self.rows(point)), start, "3-point", (lower, np.inf), **tight
        )

    def estimate(self, first=None):
        """The estimate, or None unless both steps end at a regular minimum near the truth."""
        point, first = self.case.truth, self.first_root() if first is None else first
        for step in (1, 2):
            root = first if step == 1 else self.root(point)
            found = self.minimum(root, point)
            point, slopes = found.x, np.linalg.svd(np.linalg.solve(root, found.jac), compute_uv=False)
            if not found.success or np.abs(point).max() > FAR or slopes[-1] < 1e-4 * max(slopes[0], 1):
                return None
        return point


def _expected(case, counts=None, first=None):
    with contextlib.suppress(
        np.linalg.LinAlgError, ValueError
    ):  # a singular weight, or moments that overflow
        return Reference(case, counts).estimate(first)
    return None


def judge(case, draws):
    verdict, units = Verdict(), len(Reference(case).counts)
    resamples = np.random.default_rng(0).integers(units, size=(draws, units))
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", optmi.OptmiWarning)
        expected = _expected(case)
        tables = [_job(case, name, resamples, expected, verdict) for name in ("tidy", "raw")]
    if case.invariant and all(each is not None for each in tables):
        widths = tables[0][:, [1]] - tables[0][:, [0]], tables[0][:, [3]] - tables[0][:, [2]]
        for what, ends, width in zip(("normal", "bootstrap"), (slice(2), slice(2, 4)), widths):
            tidy, raw = (each[:, ends] for each in tables)
            if not (np.isclose(tidy, raw) | (np.abs(tidy - raw) <= AGREEMENT * width)).all():
                if verdict.marked and (what == "bootstrap" or case.kind in KINKED):
                    verdict.moved = True
                else:
                    verdict.faults.append(
                        f"moved: the {what} intervals are {tidy.tolist()} and {raw.tolist()}"
                    )
    return verdict


def _job(case, name, resamples, expected, verdict):
    """The ends of the normal and the bootstrap intervals of the tidy parameters, or None if there are none."""
    version, faults = getattr(case, name), []
    comparable = name == "tidy" or case.invariant
    try:
        fit = case.model(version).fit()
        fit.summary()
    except optmi.OptmiError as error:
        cause = _true_cause(case, version, str(error), expected)
        verdict.outcomes.append(f"refused: {cause or 'falsely'}")
        if not cause:
            verdict.faults.append(f"false refusal: {error} ({name})")
        return None
    verdict.outcomes.append("answered")
    targets = {f"t{at}": _combination(row, fit.params.index) for at, row in enumerate(version.to_tidy)}
    table = fit.summary_frame(targets=targets)
    point, errors = table["estimate"].to_numpy(), table["std_error"].to_numpy()
    warned = any(word in note for note in fit.notes for word in ("disagree", "not unique", "bound"))
    if case.kind == "median":
        faults.append("jump: standard errors for moments that jump")
    elif not warned and not (errors < 1e3).all():
        faults.append(f"flat: {point} with errors {errors}")
    elif comparable and not warned and expected is not None and not _agree(point, expected, errors):
        faults.append(f"wrong estimate: {point}, not {expected}")
    try:
        bootstrap = fit.bootstrap(resamples=resamples, progress=False)
        bootstrap.summary()
    except optmi.OptmiError as error:
        verdict.faults += [f"{each} ({name})" for each in [*faults, f"draw ends the job: {error}"]]
        return None
    verdict.marked |= any(bootstrap.counts.values()) or "kinks" in str(bootstrap.notes)
    undefined = bootstrap.statistics.isna().any(axis=1).to_numpy()
    if len(undefined) != len(resamples) or (undefined.any() and "no t statistic" not in str(bootstrap.notes)):
        faults.append("silent draws: some are dropped or undefined with no note")
    if comparable and not warned and case.kind not in KINKED:
        found = np.c_[np.ones(len(resamples)), bootstrap.estimates] @ version.to_tidy.T
        for draw in np.flatnonzero(~undefined)[:CHECKED_DRAWS]:
            right = _expected(case, np.bincount(resamples[draw], minlength=resamples.shape[1]))
            if right is not None and not _agree(found[draw], right, errors):
                faults.append(f"wrong draw: {draw} is {found[draw]}, not {right}")
    verdict.faults += [f"{each} ({name})" for each in faults]
    return np.c_[table[["lower", "upper"]], bootstrap.conf_int(targets=targets)]


def _combination(row, names):
    return lambda theta: row[0] + sum(weight * theta[name] for weight, name in zip(row[1:], names))


def _agree(point, expected, errors):
    return bool((np.abs(point - expected) <= AGREEMENT * errors).all())


def _true_cause(case, version, message, expected):
    """Moments that jump must be told so, and no others. Where a regular minimum exists, a remedy must reach it."""
    if case.kind == "median" or "Smooth" in message:
        return "the moments jump" if case.kind == "median" and "Smooth" in message else ""
    if expected is None:
        return "the reference finds no regular minimum either"
    start = np.linalg.solve(version.to_tidy[:, 1:], case.truth - version.to_tidy[:, 0])
    remedies = {
        "start values": lambda: case.model(version, start).fit(),
        "starts=1": lambda: case.model(version, start).fit(starts=1),
        "scale the instruments": lambda: None if case.invariant else case.model(case.tidy).fit(),
    }
    for words, remedy in remedies.items():
        with contextlib.suppress(optmi.OptmiError):
            if words in message and (fit := remedy()) is not None and fit.summary():
                return f"its remedy works, '{words}'"
    if not case.invariant and _expected(case, first=version.mixing) is None:
        return "the reference finds no regular minimum either"
    return ""
