"""The sentences of a methods paragraph on how a rule was chosen and valued."""

from typing import TYPE_CHECKING

from nct_torch.report.methods import estimator_sentences
from nct_torch.report.policy_findings import RIVALS
from nct_torch.report.sentences import exposure_sentence
from nct_torch.report.words import count, listing

if TYPE_CHECKING:
    from nct_torch.report.policy_report import PolicyPresentation


def policy_methods(shown: "PolicyPresentation") -> list[str]:
    options = shown.model.fit_params
    covariates = listing([shown.schema.label(name) for name in shown.schema.names]) or "none"
    order = "net effect for their cost" if shown.costly else "net effect"
    errors = (
        "cluster-robust"
        if options["variance"] == "cluster"
        else ("those that allow for every pair of dependent units (Aronow and Samii 2017)")
    )
    return [
        f"We chose whom to treat, with a budget of {shown.budget_words()}, on "
        f"{count(len(shown.model.discovery_clusters_), 'cluster')}.",
        f"We searched for the tree whose leaves gain most within that budget, to a depth of at "
        f"most {options['max_depth']} and with at least {count(options['min_size'], 'unit')} of "
        "each arm in a leaf.",
        f"The covariates were {covariates}.",
        f"Leaves were served in the order of their {order}, while it was positive.",
        f"All estimates come from the other {len(shown.model.estimation_clusters_):,} clusters, so "
        "that they are honest (Athey and Imbens 2016).",
        *estimator_sentences(list(shown.names), options["estimator"], "cluster"),
        f"We valued the rule against {listing([RIVALS[name] for name in shown.gains])}, as the "
        "difference in the mean outcome between two sets of probabilities of treatment (Hudgens "
        "and Halloran 2008).",
        f"Those values rest on the exposure mapping, and their standard errors are {errors}.",
        exposure_sentence(shown.experiment),
    ]
