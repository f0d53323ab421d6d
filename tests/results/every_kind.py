"""A small result of every kind, with a name that means something in HTML, LaTeX and Matplotlib."""

import functools
import inspect

import numpy as np
import pandas as pd
from scipy import stats

import optmi
from optmi.results.summary import Result

NAME = "coût <b>&amp; $x_1^{%}\n\\input #2"
IN_LATEX = r"coût \textless{}b\textgreater{}\&amp; \$x\_1\textasciicircum{}\{\%\} \textbackslash{}input \#2"
KINDS = sorted(
    name
    for name in optmi.__all__
    if inspect.isclass(kind := getattr(optmi, name)) and issubclass(kind, Result) and name != "SavedResult"
)
KINDS = [*KINDS, "TestResult of transport", "Projection of transport"]
NAMELESS = {"BoundTest", "Efficiency", "BiasVariancePath", "AsymptoticTest"}


@functools.cache
def results():
    y, z = np.random.default_rng(0).normal(size=(2, 20))
    data, box = {"y": y, NAME: z}, {NAME: (-3, 3)}

    def moments(w, theta):
        return {NAME: w["y"] - theta[NAME], "other": theta[NAME] - w[NAME] + 0.5}

    bounds = optmi.MomentInequalities(moments, data, box).fit(draws=10)
    gmm = optmi.GMM(moments, data, box).fit(starts=1)
    s, ball = gmm.sensitivity(NAME), optmi.NormBall(pd.DataFrame({NAME: [1.0, 0]}, [NAME, "other"]), 1)
    incomplete = optmi.IncompleteModel(
        {NAME: y[:8]}, box, outcome=NAME, latent=stats.norm(), interval=lambda u, x, t: (t[NAME] + u,) * 2
    ).fit(draws=4)
    study = optmi.models.event_study([0.1, 1], np.eye(2), 1, name=NAME, draws=200)
    found = [
        *(study, study.curve([1]), optmi.LinearInequalities(estimates={NAME: 1}, variance=1, target=1)),
        *(bounds.misspecification(0.2), bounds.test([0], method="gms", alpha=0.2)),
        *(intervals := bounds.project(method="gms", alpha=0.2), intervals.region),
        optmi.AsymptoticTest(pd.DataFrame(np.eye(2), [NAME, "b"], [NAME, "b"]), draws=200),
        *(gmm, gmm.bootstrap(draws=40), gmm.test({NAME: 0})),
        *(s, s.optimal(ball), s.curve(ball, [0, 1]), s.compare({NAME: ball}), s.path(ball)),
        *(s.efficiency(ball), s.j_test(ball), incomplete, incomplete.plan([0])),
        optmi.Bounds(lambda w: (w["y"].mean(), w[NAME].mean() + 1), data, name=NAME).fit(draws=20),
    ]
    return {type(each).__name__: each for each in found} | {
        "TestResult of transport": incomplete.test([0], alpha=0.2),
        "Projection of transport": incomplete.project(alpha=0.2, grid=3),
    }
