"""Distributions and their chance intervals. See docs/domains.md."""

from collections.abc import Callable

from cgpo_framework import hookimpl
from cgpo_framework.plugin import Noise
from cgpo_plugins.noise import continuous, discrete, fitted


@hookimpl
def cgpo_noise_providers() -> dict[str, Callable[..., Noise]]:
    providers: list[Callable[..., Noise]] = [
        continuous.uniform,
        continuous.normal,
        continuous.exponential,
        continuous.weibull,
        continuous.gumbel,
        continuous.laplace,
        continuous.cauchy,
        continuous.pareto,
        continuous.gompertz,
        continuous.kumaraswamy,
        discrete.bernoulli,
        discrete.categorical,
        discrete.geometric,
        fitted.poisson,
        fitted.binomial,
        fitted.negative_binomial,
        fitted.gamma,
        fitted.beta,
        fitted.student,
        fitted.chi_square,
        fitted.truncated_normal,
        fitted.scipy,
        fitted.sample,
    ]
    return {provider.__name__: provider for provider in providers}
