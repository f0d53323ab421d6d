"""Andrews and Kwon (2022): coverage and power in the lower and upper bound model, and the airline application.

python replication/andrews_kwon.py coverage [repetitions]
python replication/andrews_kwon.py index path/to/airline.csv     the index for each rho, and its bounds by seed
python replication/andrews_kwon.py ends path/to/airline.csv      attack each end with a global optimizer
python replication/andrews_kwon.py starts path/to/airline.csv    search for each A* from more starts
"""

import sys
from pathlib import Path
from typing import Any

import joblib
import numpy as np
import pandas as pd
from scipy.optimize import differential_evolution

import optmi

PAPER_INDEX = {0.0: 0.023, 0.2: 0.021, 0.4: 0.021, 0.6: 0.021, 0.75: 0.019, 0.85: 0.018}


def acceptance(gap: float, theta: float, repetitions: int, draws: int, n_jobs: int = 1) -> dict[str, float]:
    """How often each test accepts theta when E[low] = -gap / 2 and E[high] = gap / 2, with n = 250.

    A negative gap is misspecification, and the robust identified set is then the point 0.
    """

    def once(seed: int) -> list[bool]:
        low, high = np.random.default_rng(seed).normal([[-gap / 2], [gap / 2]], size=(2, 250))
        model = optmi.MomentInequalities(
            lambda w, t: [t["mu"] - w["low"], w["high"] - t["mu"]],
            {"low": low, "high": high},
            {"mu": (-5, 5)},
        )
        fit = model.fit(draws=draws, seed=seed)
        return [not fit.test([theta], method=method).reject for method in ("gms", "spur2")]

    accepted = joblib.Parallel(n_jobs)(joblib.delayed(once)(seed) for seed in range(repetitions))
    return dict(zip(("gms", "spur2"), np.mean(accepted, axis=0).tolist()))


def coverage(repetitions: str = "300") -> None:
    designs = [(-0.4, 0.0), (-0.2, 0.0), (0.0, 0.0), (1.0, 0.5), (1.0, 0.6), (1.0, 0.7), (0.0, 0.2)]
    rows = {design: acceptance(*design, int(repetitions), 200, n_jobs=-1) for design in designs}
    print(
        f"Share accepted in {repetitions} samples, with 200 draws, by gap and theta:\n{pd.DataFrame(rows).T.round(3)}"
    )


def _airline(path: str, **options: Any) -> optmi.MomentInequalities:
    sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
    import airline

    return airline.declare(airline.read_airline(path), **options)


def index(path: str) -> None:
    def fewer(model: optmi.MomentInequalities) -> optmi.MomentInequalities:
        return model.select(drop=lambda name: name.startswith("only OA enters, at least"))

    for rho, printed in PAPER_INDEX.items():
        model = _airline(path, rho=(rho, rho))
        found = [each.fit().formulation("index").solve().objective for each in (model, fewer(model))]
        print(f"rho = {rho}: index {found[0]:.4f}, with 40 moments {found[1]:.4f}, paper {printed}")
    fit = fewer(_airline(path)).fit(n_jobs=-1)
    print(
        "With 40 moments:",
        *(fit.project(method=each).conf_int().round(3) for each in ("gms", "spur2")),
        sep="\n",
    )
    for seed in range(4):
        bounds = _airline(path).fit(seed=seed, n_jobs=-1).misspecification()
        print(
            f"seed {seed}: bounds {bounds.lower_bound:.4f}, {bounds.upper_bound:.4f}; {np.round(bounds.interval, 4)}"
        )


def ends(path: str, generations: str = "150") -> None:
    """Differential evolution on ``fit.test`` alone, from a population around the witnesses and the estimate."""
    model = _airline(path)
    fit, box = model.fit(n_jobs=-1), np.array(list(model.parameters.values()))
    for method, inner, alpha in (("gms", "gms", 0.05), ("spur2", "spur1", 0.045)):
        found = fit.project(method=method)
        table, known = (
            found.conf_int(),
            np.array([list(w.values()) for pair in found.witnesses.values() for w in pair]),
        )

        def attack(at: int, sign: int, known: Any = known, options: Any = (inner, alpha)) -> float:
            def cost(theta: np.ndarray) -> float:
                test = fit.test(theta, method=options[0], alpha=options[1])
                return (
                    100 + test.statistic / (test.critical_value + 1e-9) if test.reject else -sign * theta[at]
                )

            mixtures = np.random.default_rng(at).dirichlet(np.full(len(known), 0.15), 60) @ known
            best = differential_evolution(
                cost,
                box,
                init=mixtures,
                maxiter=int(generations),
                recombination=0.95,
                tol=0,
                polish=False,
                rng=at,
            )
            return float(best.x[at]) if best.fun < 100 else np.nan

        for side, sign in (("lower", -1), ("upper", 1)):
            table[f"global {side}"] = [
                np.nan if found.on_boundary[side].iloc[at] else attack(at, sign) for at in range(len(box))
            ]
            table[f"beyond {side}, %"] = (
                100 * sign * (table[f"global {side}"] - table[side]) / (table["upper"] - table["lower"])
            )
        print(f"{found.label}\n{table.round(3).to_string()}\n", flush=True)


def starts(path: str, effort: str = "4") -> None:
    """What moves if each draw's A*, and each end, is searched from more starts."""
    tables, infima = [], []
    for each in (1, int(effort)):
        fit = _airline(path).fit(effort=each)
        print(f"Effort {each}: upper bound {fit.misspecification().upper_bound:.4f}", flush=True)
        tables.append(fit.project().conf_int())
        infima.append([fit.misspecification().draws["upper"], fit._searches.robust.every.values])
    for name, before, after in zip(("the upper bound", "SPUR1"), *np.array(infima)):
        lowered, tail = after < before - 0.03, after <= np.quantile(after, 0.1)
        print(
            f"Lowered by 0.03, for {name}: {lowered.mean():.1%}; of the lowest tenth, {lowered[tail].mean():.1%}"
        )
    moved = (tables[1] - tables[0]).mul([-100, 100]).div(tables[0]["upper"] - tables[0]["lower"], axis=0)
    print(f"How far each SPUR2 end moves outward, in % of the width:\n{moved.round(1)}")


if __name__ == "__main__":
    commands: dict[str, Any] = {"coverage": coverage, "index": index, "ends": ends, "starts": starts}
    if len(sys.argv) < 2 or sys.argv[1] not in commands:
        sys.exit(__doc__)
    commands[sys.argv[1]](*sys.argv[2:])
