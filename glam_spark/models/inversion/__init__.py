"""Models estimated on inverted shares: logit, nested logit, IPDL, random coefficients."""
