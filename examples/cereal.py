"""How far can the price coefficient of a demand model move if some of its instruments are a little invalid?

The data are Nevo's (2000) on cereal, which ship with pyblp:  pip install "optmi[pyblp]"

    python examples/cereal.py
"""

import numpy as np
import pandas as pd
import pyblp

import optmi

SUSPECT = [f"demand_instruments{at}" for at in range(10, 20)]


def estimate() -> pyblp.ProblemResults:
    """A logit with an effect for each product, and errors clustered by market."""
    pyblp.options.verbose = False
    products = pd.read_csv(pyblp.data.NEVO_PRODUCTS_LOCATION)
    products["clustering_ids"] = products["market_ids"]
    problem = pyblp.Problem(pyblp.Formulation("0 + prices", absorb="C(product_ids)"), products)
    return problem.solve(W_type="clustered", se_type="clustered")


def main() -> None:
    results = estimate()
    print(f"pyblp: {results.beta.item():.4f}, with a standard error of {results.beta_se.item():.4f}\n")
    analysis = optmi.Sensitivity.from_pyblp(results, "prices")
    # A standard deviation of each of the last ten instruments may move mean utility by up to the bound.
    B = analysis.invalid_instruments(SUSPECT, standardize=True)
    ball = optmi.NormBall(B, bound=0.02, p=np.inf)
    print(analysis.evaluate(ball, results.W), analysis.optimal(ball), analysis.j_test(ball), sep="\n\n")


if __name__ == "__main__":
    main()
