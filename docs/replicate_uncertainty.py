"""Replicate the uncertainty application of Jiang (2025, section 8.2).

Usage: python docs/replicate_uncertainty.py uncertainty.csv [--plot responses.png]

The data are not shipped. Make a CSV of the months 1960-07 to 2015-04 with these columns:

  date  the month, as 1960-07-01
  uf    one-month-ahead financial uncertainty, from the replication files of Ludvigson, Ma and Ng
        (2021), American Economic Journal: Macroeconomics 13(4)
  ip    the level of US industrial production (the same files hold its log)
  epu   the news-based US economic policy uncertainty index of Baker, Bloom and Davis (2016),
        with the historical and modern series spliced, from PolicyUncertainty.com

The paper's vintage of epu, and its transformations, are not known. It prints the p-values 0.65,
0.055 and under 0.01. Its form of the test changes with the units, so this also runs it on
standardised columns.
"""

import argparse

import pandas as pd

import hocsem


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("csv")
    parser.add_argument("--plot", help="write the impulse responses to this image file")
    options = parser.parse_args()
    try:
        data = pd.read_csv(options.csv, index_col="date", parse_dates=True)
        model = hocsem.HOCVAR.from_formula("uf + epu + ip ~ 1", data, lags=6)
    except (OSError, ValueError) as error:
        parser.error(f"{error} (--help describes the file)")
    result = model.fit()
    data = data[model.endog_names]
    standardised = hocsem.HOCVAR(data / data.std(), lags=6).fit()
    forms = {
        "paper's form, raw units": result.test_overid_pairs(method="paper"),
        "paper's form, standardised": standardised.test_overid_pairs(method="paper"),
        "unit-free, asymptotic": result.test_overid_pairs(method="asymptotic"),
        "unit-free, bootstrap (default)": result.test_overid_pairs(),
    }
    pvalues = pd.DataFrame({name: pairs["pvalue"] for name, pairs in forms.items()}).T
    print(result.summary(), end="\n\n")
    print("p-values of the overidentification test on each pair")
    print(pvalues.to_string(float_format="{:.3f}".format))
    print("The paper prints 0.65, 0.055 and < 0.01.")
    if options.plot:
        result.irf(48).bootstrap(alpha=0.1).plot().savefig(options.plot, dpi=150)


if __name__ == "__main__":
    main()
