"""Small jobs that take a checkpoint. As a script:  python -m tests.resampling.stoppable JOB FOLDER [dask]"""

import contextlib
import sys

import joblib
import numpy as np

import optmi


def inequalities(folder=None, shift=0.0, link=np.exp, top=2, unused=0, **options):
    x = np.arange(120) % 3
    y = np.round(np.exp(0.3 * x) + np.cos(np.arange(120) ** 2), 4)  # the same on any machine
    y[7] += shift

    def moments(w, theta):
        gap = link(theta["a"] + theta["b"] * w["x"]) - w["y"]
        return [(w["x"] == at) * (sign * gap + 0.02) for at in range(3) for sign in (1, -1)]

    model = optmi.MomentInequalities(
        moments, {"x": x, "y": y, "spare": x + unused}, {"a": (-2, 2), "b": (-2, top)}
    )
    return model.fit(checkpoint=folder, progress=False, **{"draws": 40} | options)


def transport(folder=None, shift=0.0, **options):
    w, u = np.round([np.cos(np.arange(30) ** 2) * 2, np.sin(np.arange(30) ** 3) * 1.4], 4)  # on any machine
    data = {"y": w + u + shift * (np.arange(30) == 7), "lo": np.floor(w), "hi": np.floor(w) + 1}
    return optmi.models.interval_regressor(data).fit(
        checkpoint=folder, progress=False, **{"draws": 19} | options
    )


JOBS = {"inequalities": inequalities, "transport": transport}

if __name__ == "__main__":
    with contextlib.ExitStack() as stack:
        if sys.argv[3:]:
            from distributed import Client, LocalCluster

            cluster = stack.enter_context(
                LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
            )
            stack.enter_context(Client(cluster))
            stack.enter_context(joblib.parallel_config(backend="dask"))
        print(JOBS[sys.argv[1]](sys.argv[2], n_jobs=2).project().conf_int().to_numpy().tolist())
