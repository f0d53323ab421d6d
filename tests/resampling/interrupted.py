"""A session that is interrupted twice. Its two workers leave their ids in a folder, and then never finish."""

import os
import signal
import sys
import time
import warnings
from pathlib import Path

import joblib
import numpy as np

import optmi
from optmi.resampling.parallel import Workers

FOLDER, PARENT = Path(sys.argv[1]), os.getpid()


def hang(_=None):
    if os.getpid() != PARENT:
        (FOLDER / str(os.getpid())).touch()
        time.sleep(600)


def moments(w, theta):
    hang()
    return [w["y"] - float(theta["mu"])]  # float() stops tracing, so the workers call this function


def interrupted(work):
    try:
        with joblib.parallel_config(n_jobs=2):
            work()
    except KeyboardInterrupt:
        print("interrupted", flush=True)
        input()


signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits it ignored
warnings.simplefilter("ignore", optmi.OptmiWarning)
model = optmi.GMM(moments, {"y": np.random.default_rng(0).normal(size=20)}, {"mu": 0})
bootstrap, untouched = (model.fit(starts=1).bootstrap(draws=40) for _ in range(2))
interrupted(bootstrap.conf_int)
interrupted(lambda: Workers().map(hang, range(4), "draws"))
print(bootstrap.conf_int().equals(untouched.conf_int()), flush=True)
