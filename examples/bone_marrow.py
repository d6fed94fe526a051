"""Which factors predict relapse after a bone marrow transplant?

The data are Klein and Moeschberger's (1997): 137 patients at four hospitals. Death in remission
competes with relapse, and each hospital has a baseline of its own.
"""

import jaxpsh


def main():
    data = jaxpsh.datasets.bone_marrow()
    fit = jaxpsh.fit(data, "days", "outcome", "hospital", cause="relapse", censored="censored")
    print(fit)

    patients = data.groupby("disease", observed=True).head(1)
    risks = fit.predict_cif(patients, times=[365])[:, 0]
    print("\nRisk of relapse within a year, for the first patient with each disease:")
    for disease, hospital, risk in zip(patients.disease, patients.hospital, risks, strict=True):
        print(f"  {disease} at {hospital}: {risk:.0%}")
    return fit


if __name__ == "__main__":
    main()
