"""An SIR model by age, on a published contact matrix and its population."""

import episteer as es

POLYMOD = "polymod_uk_5groups.csv", "polymod_uk_5groups_population.csv"
# The shares ever infected at R0 = 1.5, by the R package finalsize.
POLYMOD_FINAL_SIZES = [0.416068, 0.688870, 0.537938, 0.463950, 0.304262]


def by_age(folder, contacts, people, column=None, days_ill=1):
    """`column` names the column of `people` that holds the sizes; else the reader must find it."""
    named = f', "{column}"' if column else ""
    text = f"""
        group age = table("{people}")
        param N[age] = table("{people}"{named})
        param C[age, age] = table("{contacts}")
        param q = 1
        state I[a in age] = 1e-10*N[a]
        state S[a in age] = N[a] - I[a]
        state R[age] = 0
        flow [a in age]: S[a] -> I[a] = q*S[a]*sum(b in age, C[a, b]*I[b]/N[b])
        flow [a in age]: I[a] -> R[a] = I[a]/{days_ill}
    """
    return es.parse(text, folder=folder)
