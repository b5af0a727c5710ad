"""What Ī, and the paper's two scalars, need of a law; and what to use where it is lacking."""

from rician_opt.channels import GaussianLaw, RicianChannel
from rician_opt.errors import UnsupportedProblemError
from rician_opt.problems.problem import Problem, check_problem


def gaussian_law(problem: Problem) -> GaussianLaw:
    check_problem(problem)
    if law := problem.channel.gaussian:
        return law
    model = "the samples with fit() (--fit)"
    if not problem.channel.measured:
        model = "it with fit(channel.sample(n), model='full')"
    raise UnsupportedProblemError(
        f"the approximant Ī needs a Gaussian law, and this channel is not one "
        f"({problem.channel.description}). Solve it with 'saa' and verify it with objective "
        f"'true', or model {model}"
    )


def kronecker_law(problem: Problem) -> RicianChannel:
    if law := gaussian_law(problem).kronecker:
        return law
    raise UnsupportedProblemError(
        f"(κ, κ̃) and (δ, δ̃) belong to a single Kronecker product, and this channel is "
        f"{problem.channel.description}. Leave them out: approximate_rate, approximate_gradient "
        "and every optimizer take it as it is"
    )
