"""Write out the programs behind a result, check one with other software, and edit one.

python examples/export_models.py [folder]
"""

import argparse
from pathlib import Path

import highspy
import pyomo.environ as pyo
from reading import run
from swap_solvers import declare


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", nargs="?", type=Path, default="exported")
    folder = parser.parse_args().folder
    folder.mkdir(parents=True, exist_ok=True)

    fit = declare().fit(draws=200)
    keywords = {"qlr": {"theta": [0.3]}, "projection": {"target": "mu", "side": "upper"}}
    for name in fit.formulations:
        formulation = fit.formulation(name, **keywords.get(name, {}))
        path = folder / f"{name}.{'nl' if formulation.kind == 'NLP' else 'lp'}"
        formulation.write(path)
        print(f"{path}\n    {formulation}")

    plain = highspy.Highs()
    plain.setOptionValue("output_flag", False)
    plain.readModel(str(folder / "index.lp"))
    plain.run()
    print(f"\nThe index is {fit.misspecification().estimate:.7f}.")
    print(f"Plain HiGHS, given only the file, finds {plain.getObjectiveValue():.7f}.")

    edited = fit.formulation("index")
    edited.model.large = pyo.Constraint(expr=edited.model.theta["mu"] >= 0.5)
    print(f"If mu must be at least 0.5, it is {edited.solve().objective:.7f}.")


if __name__ == "__main__":
    run(main)
