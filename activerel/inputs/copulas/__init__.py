"""Dependence other than a Gaussian copula. `activerel.copulas` is the public name."""
