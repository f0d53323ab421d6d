"""A model is fixed when it is declared: in this process, and in the workers."""

import importlib
import pickle
import sys
import textwrap
import threading
import traceback

import numpy as np
import pytest
from scipy import stats

import optmi
from optmi.inputs import packing
from optmi.resampling.parallel import Workers

pytestmark = pytest.mark.filterwarnings("ignore::optmi.OptmiWarning")
Y = np.random.default_rng(0).normal(size=30)
DATA, RANGE = {"y": Y}, {"mu": (-5, 5)}


def inequalities(**options):
    options = {"moments": lambda w, theta, *_: [theta["mu"] - w["y"]]} | options
    return optmi.MomentInequalities(data=DATA, parameters=RANGE, **options)


def incomplete(**options):
    options = {"latent": stats.norm(), "outcome": "y", "data": DATA} | options
    return optmi.IncompleteModel(parameters=RANGE, **options)


def binary(**options):
    return incomplete(data={"y": Y > 0}, support=[0, 1], **options)


def shares(p):
    return {(0,): p, (1,): 1 - p}


# For each argument that takes a function, a model in which it reads s["c"].
MODELS = {
    "moments": lambda s: inequalities(moments=lambda w, theta: [theta["mu"] - w["y"] - s["c"]]),
    "equalities": lambda s: inequalities(equalities=lambda w, theta: [theta["mu"] - w["y"] - s["c"]]),
    "constraints": lambda s: inequalities(constraints=lambda theta: [10 * s["c"] - theta["mu"]]),
    "preliminary": lambda s: inequalities(
        moments=lambda w, theta, b: [theta["mu"] - b * w["y"]], preliminary=lambda w: s["c"]
    ),
    "gmm": lambda s: optmi.GMM(lambda w, theta: [w["y"] - s["c"] * theta["mu"]], DATA, {"mu": 0}),
    "interval": lambda s: incomplete(
        interval=lambda u, x, theta: (theta["mu"] + u, theta["mu"] + u + s["c"])
    ),
    "latent": lambda s: incomplete(
        latent=lambda x, theta: stats.norm(0, s["c"]), interval=lambda u, *_: (u, u)
    ),
    "latent_bounds": lambda s: incomplete(latent_bounds=lambda y, x, theta: (y["y"] - s["c"], y["y"])),
    "allowed": lambda s: binary(allowed=lambda y, u, x, theta: y["y"] == (u > s["c"] - 1)),
    "masses": lambda s: binary(latent=None, masses=lambda x, theta: shares(s["c"] / 4)),
    "predict": lambda s: incomplete(predict=lambda u, x, theta: (np.arange(len(u)), {"y": s["c"] * u})),
    "discrepancy": lambda s: binary(discrepancy=lambda u, x, y, _, theta: s["c"] * y["y"] * (u > 0)),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_change_to_what_a_function_reads_is_refused_until_it_is_undone(name):
    model = MODELS[name](setting := {"c": 1.0, "unread": 0})
    fit = model.fit()
    setting["c"] = 2.0
    for ask in (model.fit, lambda: fit.params if name == "gmm" else fit.test([0.0])):
        with pytest.raises(optmi.InputError, match="Declare the model again"):
            ask()
    setting.update(c=1.0, unread=1)
    model.fit()


def test_a_bootstrap_and_an_index_are_of_the_model_that_was_fitted():
    model = MODELS["gmm"](setting := {"c": 1.0})
    fit = model.fit()
    assert fit.params["mu"] == pytest.approx(Y.mean())
    setting["c"] = 2.0
    for ask in (lambda: fit.bootstrap(draws=50).conf_int(), lambda: model.as_inequalities(RANGE)):
        with pytest.raises(optmi.InputError, match="Declare the model again"):
            ask()
    assert fit.params["mu"] == pytest.approx(Y.mean())


def test_a_change_that_few_thetas_show_leaves_the_model_as_it_was_declared():
    def median():
        def moments(w, theta):
            return [(w["y"] <= theta["m"]) - 0.5, 0.5 - (w["y"] + gap[0] <= theta["m"])]

        return optmi.MomentInequalities(moments, DATA, {"m": (-1e3, 1e3)})

    def pvalue(model):
        return model.fit(draws=50).test([2.0], method="gms").pvalue

    gap = np.array([0.1])
    narrow = median()
    gap[0] = 5
    assert pvalue(narrow) < 0.05 < pvalue(median())


@pytest.mark.parametrize("state", [[], threading.Lock()], ids=["a record of calls", "a lock"])
def test_a_function_that_is_not_copied_runs_as_it_is_and_is_still_checked(state):
    def moments(w, theta):
        getattr(state, "append", id)(theta)
        return [w["y"] - scale * theta["mu"]]

    scale, model = 1.0, None
    model = optmi.GMM(moments, DATA, {"mu": 0})
    calls = len(state) if isinstance(state, list) else None
    assert model.fit().params["mu"] == pytest.approx(Y.mean())
    assert calls is None or len(state) > calls + 2
    scale = 2.0
    with pytest.raises(optmi.InputError, match="Declare the model again"):
        model.fit()


def test_an_error_in_a_function_shows_the_users_line_and_class():
    class OwnError(Exception):
        pass

    def moments(w, theta):
        if theta["mu"] == 4:
            raise OwnError
        return [theta["mu"] - w["y"]]

    with pytest.raises(OwnError) as caught:
        inequalities(moments=moments).fit().test([4], method="gms")
    assert traceback.extract_tb(caught.tb)[-1].line == "raise OwnError"


@pytest.fixture
def module(tmp_path, monkeypatch):
    """Writes a module of the user's, and imports it or reloads it."""

    def write(source, name=f"own_{tmp_path.name}"):
        (tmp_path / f"{name}.py").write_text(textwrap.dedent(source))
        importlib.invalidate_caches()
        written.add(name)
        return importlib.reload(sys.modules[name]) if name in sys.modules else importlib.import_module(name)

    written = set()
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    yield write
    for name in written:
        del sys.modules[name]


WAYS = """
    import dataclasses, enum, functools, sys, xml.dom.minidom
    import numpy as np

    SCALE, this = 1, sys.modules[__name__]

    def plain():
        return SCALE * {edit}

    def through_a_module():
        this.left = this.SCALE
        return reads_what_was_left()

    def reads_what_was_left():
        return left * {edit}

    def through_a_package():
        return plain() * len(xml.dom.minidom.parseString("<a/>").childNodes)

    class Kind(enum.Enum):
        ONE = 1

    @dataclasses.dataclass(frozen=True)
    class Base:
        kind: Kind

        def value(self):
            return SCALE * {edit} * (self.kind is Kind.ONE)

    class Derived(Base):
        def __call__(self):
            return super().value()

    def pair():
        def write():
            nonlocal shared
            shared = plain()

        shared = None
        return write, lambda: shared

    write, read = pair()
    ways = [
        plain, through_a_module, through_a_package, Derived(Kind.ONE), Base(Kind.ONE).value, lambda: write() or read(),
        functools.cache(plain), np.errstate(all="ignore")(plain), functools.partial(plain),
    ]
"""


def test_workers_run_the_callers_code_after_a_constant_is_set_and_after_a_reload(module):
    for edit in (1, 10):
        own = module(WAYS.format(edit=edit))
        own.SCALE = 3
        assert Workers(2).map(lambda way: way(), own.ways, "ways") == [3 * edit] * 9


LOCK, SETTING = threading.Lock(), 1


def beside_a_lock(_):
    with LOCK:
        return SETTING


def test_a_global_that_does_not_pickle_is_the_workers_own_and_the_rest_still_travel(monkeypatch):
    monkeypatch.setitem(globals(), "SETTING", 2)
    assert Workers(2).map(beside_a_lock, range(2), "draws") == [2, 2]


ORDINARY = """
    import functools, threading, typing
    import pandas as pd

    SCALE, T = 1, typing.TypeVar("T")

    class Lazy(typing.Generic[T]):
        @functools.cached_property
        def scale(self):
            return SCALE

    @functools.singledispatch
    def scaled(value):
        return None

    scaled.register(int, lambda value: SCALE * value)

    class Locked:
        lock, one = threading.Lock(), 1

    def lazy():
        return Lazy().scale

    def dispatched():
        return scaled(1)

    def locked():
        return SCALE * Locked.one

    def quoted():
        return pd.DataFrame({"a": [1]}).eval("a * @SCALE").item()
"""


@pytest.mark.parametrize("way", ["lazy", "dispatched", "locked", "quoted"])
def test_ordinary_python_travels_with_a_constant_that_was_set(way, module):
    own = module(ORDINARY)
    own.SCALE, scale = 3, getattr(own, way)
    model = optmi.GMM(lambda w, theta: [scale() * w["y"] - theta["mu"]], DATA, {"mu": 0})
    packed = packing.dumps(model)
    own.SCALE = 1  # as a worker would import it
    assert packing.loads(packed).fit().params["mu"] == pytest.approx(3 * Y.mean())


def test_an_object_that_keeps_its_fits_does_not_double_with_each():
    class Study:
        def moments(self, w, theta):
            return [theta["mu"] - w["y"]]

    study, sizes = Study(), []
    study.fits = []
    for _ in range(8):
        study.fits.append(inequalities(moments=study.moments).fit(draws=50))
        sizes.append(len(packing.dumps(study)))
    assert sizes[7] < 2.5 * sizes[3]


def test_a_copy_of_many_arrays_shares_those_past_its_room(monkeypatch):
    monkeypatch.setattr(packing, "COPIED_BYTES", 2 * Y.nbytes)
    arrays = [Y + at for at in range(4)]
    copies = packing.Frozen([*arrays, arrays[0]]).copy()
    assert [one is other for one, other in zip(arrays, copies)] == [False, False, True, True]
    assert copies[4] is copies[0]


@pytest.mark.parametrize("state", [None, threading.Lock()], ids=["copied", "not copied"])
def test_a_selection_rule_is_taken_as_it_is_at_each_question(state):
    def rule(xi, state=state):
        return np.where(xi > cut, np.inf, 0.0)

    def ends(fit, selection):
        return fit.project(method="gms", selection=selection).conf_int().to_numpy()

    model = inequalities(moments=lambda w, theta: [theta["mu"] - w["y"], w["y"] + 2 - theta["mu"]])
    fit, cut = model.fit(draws=200), 1
    assert ends(fit, rule) == pytest.approx(ends(fit, "t"), abs=1e-4)
    cut = 1000  # so that no moment is set aside
    plug_in = fit.project(method="pa", statistic="mmm")
    assert ends(fit, rule) == pytest.approx(plug_in.conf_int().to_numpy(), abs=1e-4)
    assert np.ptp(ends(fit, rule)) > np.ptp(ends(fit, "t")) + 0.01


def test_a_copy_leaves_the_users_class_as_it_was(module):
    own = module(WAYS.format(edit=1))
    copy = packing.Frozen(own.ways[3]).copy()
    own.SCALE = 2
    assert (own.ways[3](), copy()) == (2, 1)


MOMENTS = """
    MARKUP = 1.0

    def moments(w, theta):
        {line}
        return [MARKUP * w["y"] - float(theta["mu"])]  # float() stops tracing, so the workers call this function
"""


def draws(function, n_jobs):
    fit = optmi.GMM(function, DATA, {"mu": 0}).fit(starts=1)
    return fit.bootstrap(draws=60, n_jobs=n_jobs).conf_int()


def test_a_bootstrap_on_workers_is_that_of_the_callers_model(module):
    own = module(MOMENTS.format(line=""))
    before = draws(own.moments, 2)
    own.MARKUP = 2.0
    assert draws(own.moments, 2).to_numpy() == pytest.approx(2 * before.to_numpy(), rel=1e-5)
    model = pickle.loads(pickle.dumps(optmi.GMM(own.moments, DATA, {"mu": 0})))
    own.MARKUP = 3.0
    assert model.fit(starts=1).params["mu"] == pytest.approx(2 * Y.mean())


def test_what_does_not_travel_with_a_function_is_an_error_in_the_worker(module):
    own = module(MOMENTS.format(line="from own_settings import MARKUP"))
    module("MARKUP = 1.0", "own_settings").MARKUP = 2.0
    with pytest.raises(optmi.InputError, match="other values in a worker"):
        draws(own.moments, 2)
